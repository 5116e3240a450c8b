"""YD's error numbers, as far as this system raises them, and the error for bad input."""

import os
from enum import IntEnum
from typing import Self


class SetupError(Exception):
    """Something that the operator must put right. The text names the cause and the next step."""


def cause_of(error: Exception) -> str:
    """A network error in plain words, without what the socket libraries wrap around them."""
    number = getattr(error, "errno", None) or 0
    return os.strerror(number) if number > 0 else str(error) or "no answer"


class ErrorNo(IntEnum):
    meaning: str

    def __new__(cls, number: int, meaning: str = "") -> Self:
        member = int.__new__(cls, number)
        member._value_ = number
        member.meaning = meaning
        return member

    NO_POSITION_TO_CLOSE = 1, "the account has too few free lots to close"
    NO_MONEY_TO_OPEN = 2, "the account has too little usable money"
    INVALID_INSTRUMENT = 4, "there is no such instrument"
    ORDER_FIELD_ERROR = 6, "a field of the order is malformed"
    MEMORY_EXCEED = 7, "the day's limit on orders is reached"
    CANNOT_SEND_TO_EXCHANGE = 9, "never placed: no seat could take it while it was fresh"
    INVALID_ORDER_VOLUME = 11, "the instrument does not allow this volume"
    INVALID_CONNECTION_ID = 17, "there is no such seat"
    PASSWORD_ERROR = 19, "the password is wrong"
    TOO_MANY_REQUESTS = 20, "the account has reached the day's limit on logins"
    INVALID_USERNAME = 21, "there is no such account"
    ORDER_TYPE_NOT_SUPPORTED = 28, "there is no such order type"
    CANCEL_ORDER_FIELD_ERROR = 29, "a field of the cancel is malformed"
    ORDER_NOT_FOUND = 31, "there is no such order"
    ORDER_NOT_BELONG_TO_ACCOUNT = 32, "the order belongs to another account"
    ORDER_FINISHED = 33, "the order is already finished"
    ONLY_LIMIT_ORDER_CAN_BE_CANCELED = 34, "only a limit order can be cancelled"
    ORDER_FLAG_NOT_SUPPORTED = 38, "only ordinary orders are taken"
    PRICE_OUT_OF_LIMIT = 40, "the price is beyond the day's limits"
    INVALID_ORDER_GROUP_ID = 84, "only order group 0 is available"
    TOO_MANY_CANCELS = 89, "too many cancels of this order are waiting for the exchange"
    CANNOT_SEND = 500, "too many requests are waiting for an answer"
    EXCHANGE_UNKNOWN_INSTRUMENT = 1002, "the exchange does not know the instrument"
    EXCHANGE_BAD_FIELD = 1015, "the exchange finds a field of the order malformed"
    EXCHANGE_ORDER_NOT_FOUND = 1024, "the exchange does not know the order"
    EXCHANGE_WRONG_PHASE = 1026, "the exchange does not allow this in the present phase"
    EXCHANGE_ORDER_FILLED = 1028, "the order is already filled"
    EXCHANGE_ORDER_CANCELED = 1029, "the order is already cancelled"
    EXCHANGE_BAD_VOLUME = 1037, "the exchange does not allow this volume"
    EXCHANGE_PRICE_OFF_TICK = 1048, "the price is not a multiple of the tick"
    EXCHANGE_ABOVE_UPPER_LIMIT = 1049, "the price is above the upper limit"
    EXCHANGE_BELOW_LOWER_LIMIT = 1050, "the price is below the lower limit"


def describe(error_no: int) -> str:
    try:
        error = ErrorNo(error_no)
    except ValueError:
        return f"error {error_no}"
    return f"{error.meaning} (error {error_no}, {error.name})"
