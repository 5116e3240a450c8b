"""YD's own examples of a ranking and of flow control."""

from tests.server.rig import seat
from ydproto.enums import AccountFlag


def test_the_ranking_0x41032_is_the_seats_2_3_0_1_4(make_rig):
    seats = [seat(name, insert_flow_control="1/1000") for name in "vwxyz"]
    ann = make_rig(seats=seats, flags=AccountFlag.SELECT_CONNECTION).log_in()
    assert ann.ask(select_connections={"exchange": "SHFE", "seats": 0x41032}).error_no == 0
    assert [ann.buy().real_seat for _ in seats] == [2, 3, 0, 1, 4]


def test_under_50_a_second_the_51st_order_fails(make_rig):
    ann = make_rig(seats=[seat(insert_flow_control="50/1000")]).log_in()
    assert [ann.buy().error_no for _ in range(51)] == [0] * 50 + [79]
