"""Combinations: the margin that one lot of each type saves, and an account's combined lots."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from ydbooks.money.margin import ShortOptionMargin, margin_of
from ydbooks.order import LONG
from ydbooks.positions import Detail, Position, take_first
from ydbooks.reference.parameters import PRE_SETTLEMENT
from ydproto.generated.day_pb2 import Combination
from ydproto.units import RATE_SCALE, times

_CZCE_SPREAD, _SHORT_VERTICAL = 50, 5
_FUTURES = (0, 2, 3, _CZCE_SPREAD)
_STRADDLES, _COVERED = (7, 8, 51), (10, 52)
_WITH_LONG_OPTION = (1, 4, 9)
_STOCK_DEBIT_SPREADS, _STOCK_CREDIT_SPREADS, _STOCK_STRADDLES = (100, 103), (101, 102), (104, 105)


# # The saving of one lot


class Side(NamedTuple):
    """One leg of a combination, as `saving` needs it."""

    position: Position
    margin: int
    """The margin of one lot of this leg if it were not combined."""


def saving(combination: Combination, left: Side, right: Side, concession: bool) -> int:
    """The margin that one lot of a combination saves.

    `concession` allows the reliefs that rest on a long commodity option.
    """
    return max(min(_by_type(combination, left, right, concession), left.margin + right.margin), 0)


def _by_type(combination: Combination, left: Side, right: Side, concession: bool) -> int:
    kind, legs = combination.type, (left, right)
    if kind in _FUTURES:
        return _small_leg(kind, left, right).margin
    if kind in _STRADDLES:
        return min((_exchange_margin(leg), _exchange_margin(leg) - _premium(leg)) for leg in legs)[
            1
        ]
    if kind in _COVERED:
        option = left if left.position.contract.is_option else right
        return _exchange_margin(option) - _premium(option)
    if kind in _STOCK_STRADDLES:
        return min((leg.margin, leg.margin - times(_premium(leg), _linear(leg))) for leg in legs)[1]
    # The rest pair a long option with the leg that has the margin.
    paying = left if right.position.contract.is_option and right.position.side == LONG else right
    strikes = abs(left.position.contract.strike - right.position.contract.strike)
    worst_loss = strikes * paying.position.contract.multiple
    if kind in _STOCK_DEBIT_SPREADS:
        return paying.margin
    if kind in _STOCK_CREDIT_SPREADS:
        return paying.margin - times(worst_loss, _linear(paying))
    if kind in _WITH_LONG_OPTION and concession:
        return times(paying.margin, RATE_SCALE - combination.parameter)
    if kind == _SHORT_VERTICAL and concession:
        return paying.margin - worst_loss
    return 0


def _small_leg(kind: int, left: Side, right: Side) -> Side:
    """The futures leg whose margin is waived."""
    if _exchange_margin(left) != _exchange_margin(right):
        return min(left, right, key=_exchange_margin)
    if kind == _CZCE_SPREAD:
        return right

    def delivery_order(leg: Side) -> tuple[int, int, str]:
        instrument = leg.position.instrument
        return instrument.delivery_year, instrument.delivery_month, instrument.id

    return max(right, left, key=delivery_order)


def _exchange_margin(leg: Side) -> int:
    """One lot's margin at the exchange's rates and the previous settlement."""
    position = leg.position
    contract, rates = position.contract, position.holding.margin_rates.exchange
    rate = margin_of(rates, contract, position.side, position.hedge)
    if isinstance(rate, ShortOptionMargin):
        return rate.at(contract.pre_settlement or 0, contract.underlying_price(PRE_SETTLEMENT))
    return rate.per_lot(contract.pre_settlement or 0)


def _premium(leg: Side) -> int:
    contract = leg.position.contract
    return (contract.pre_settlement or 0) * contract.multiple


def _linear(leg: Side) -> int:
    rate = leg.position.rate
    return rate.linear if isinstance(rate, ShortOptionMargin) else RATE_SCALE


# # An account's combined lots


class CombinedLots(NamedTuple):
    """An account's lots of one combination under one detail ID, and their total saving."""

    combination: int
    detail_id: int
    volume: int
    saving: int


@dataclass(eq=False, slots=True)
class Piece:
    """Combined lots that are alike on both legs."""

    pair: "Pair"
    detail_id: int
    volume: int
    lots: tuple[Detail, Detail]
    """The details that each leg's lots came from. Their volumes are not used."""
    number: int
    """A serial number, in the order in which the account combined."""
    saving: int = 0


class Pair:
    """An account's lots of one combination."""

    def __init__(self, terms: Combination, left: Position, right: Position, concession: bool):
        self.terms, self.legs, self._concession = terms, (left, right), concession
        self.pieces: list[Piece] = []
        self.splitting: dict[int, int] = {}
        """The lots that working splits ask for, by detail ID (0 is any). They save nothing."""
        self._saving = 0
        self._margins = [0, 0]

    @property
    def makeable(self) -> int:
        return min(leg.combinable for leg in self.legs)

    def splittable(self, detail_id: int) -> int:
        return sum(
            lots for piece, lots in self._unsplit_lots() if detail_id in (0, piece.detail_id)
        )

    def lost_by_split(self, detail_id: int, volume: int) -> int:
        """The saving that a split of these lots would lose."""
        lost = 0
        for piece, lots in self._unsplit_lots():
            if detail_id in (0, piece.detail_id):
                taken = min(lots, volume)
                volume -= taken
                lost += taken * self.lot_saving(*self._sides(piece))
        return lost

    def lot_saving(self, left: Side, right: Side) -> int:
        return saving(self.terms, left, right, self._concession)

    def make(self, volume: int, detail_id: int, number: int) -> None:
        """Combines as many of `volume` as both legs have."""
        left, right = (leg.uncombined for leg in self.legs)
        while volume > 0 and left and right and left is not right:
            lots = min(volume, left[0].volume, right[0].volume)
            taken = take_first(left, lots)[0], take_first(right, lots)[0]
            self.keep(Piece(self, detail_id, lots, taken, number))
            volume -= lots
        self.revalue()

    def keep(self, piece: Piece) -> None:
        self.pieces.append(piece)
        for leg in self.legs:
            leg.pieces.append(piece)
            leg.combined += piece.volume

    def split(self, volume: int, detail_id: int) -> None:
        for piece in list(self.pieces):
            if volume > 0 and detail_id in (0, piece.detail_id):
                volume -= self.dissolve(piece, volume)
        self.revalue()

    def dissolve(self, piece: Piece, most: int) -> int:
        """Returns up to `most` lots of a piece to its legs, and says how many."""
        volume = min(most, piece.volume)
        piece.volume -= volume
        for leg, lots in zip(self.legs, piece.lots, strict=True):
            leg.combined -= volume
            put_back(leg, lots.part(volume))
            if not piece.volume:
                leg.pieces.remove(piece)
        if not piece.volume:
            self.pieces.remove(piece)
        return volume

    def revalue(self) -> None:
        """Recomputes the saving, and adjusts the account's margin by the change."""
        total, margins = 0, [0, 0]
        for piece, lots in self._unsplit_lots():
            left, right = self._sides(piece)
            piece.saving = self.legs[0].contract.round(lots * self.lot_saving(left, right))
            total += piece.saving
            margins[0] += lots * left.margin
            margins[1] += lots * right.margin
        totals = self.legs[0].totals
        totals.margin -= total - self._saving
        # Combined lots leave the large-side netting, or they would be relieved twice.
        for leg, now, before in zip(self.legs, margins, self._margins, strict=True):
            leg.charge(before - now)
            totals.margin += now - before
        self._saving, self._margins = total, margins

    def _sides(self, piece: Piece) -> tuple[Side, Side]:
        left, right = self.legs
        return (
            Side(left, left.lot_margin(piece.lots[0])),
            Side(right, right.lot_margin(piece.lots[1])),
        )

    def _unsplit_lots(self) -> Iterator[tuple[Piece, int]]:
        """Each piece, with the lots of it that no working split asks for."""
        asked = dict(self.splitting)
        for piece in self.pieces:
            lots = piece.volume
            for detail_id in (piece.detail_id, 0):
                if taken := min(lots, asked.get(detail_id, 0)):
                    asked[detail_id] -= taken
                    lots -= taken
            yield piece, lots


def put_back(position: Position, lots: Detail) -> None:
    """Returns lots to a position's uncombined ones, keeping the order of the trades."""
    free = position.uncombined
    if free is None:
        return
    at = len(free)
    if free and free[-1].number > lots.number:
        at = next(index for index, other in enumerate(free) if other.number > lots.number)
    if at and free[at - 1].number == lots.number:
        free[at - 1].volume += lots.volume
    else:
        free.insert(at, lots)


def follow_close(position: Position, volume: int) -> None:
    """Takes closed lots from the uncombined ones first, and then from the oldest combinations."""
    free = position.uncombined
    if free is None:
        return
    volume -= sum(lots.volume for lots in take_first(free, volume))
    broken: set[Pair] = set()
    while volume and position.pieces:
        piece = position.pieces[0]
        broken.add(piece.pair)
        volume -= piece.pair.dissolve(piece, volume)
        free.clear()
    for pair in broken:
        pair.revalue()


def revalue(position: Position) -> None:
    """Recomputes the saving of every combination that the position is a leg of."""
    for pair in {piece.pair for piece in position.pieces}:
        pair.revalue()
