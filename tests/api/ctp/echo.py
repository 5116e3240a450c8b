"""Serves the libraries in the tests of the pipe itself, with no cluster behind them."""

import os


async def serve(program):
    program.limit_queries()
    program.set_front_info({"FrontAddr": program.fronts[0], "QryFreq": 1, "FTDPkgFreq": 6})
    program.connected()
    unanswered = []
    async for call in program:
        if call.name == "ReqUserLogin":
            told = program.flow_path, program.private_topic, program.private_seq_no
            told += program.public_topic, program.restarts
            login = {"TradingDay": "20250102", "SessionID": os.getpid()}
            program.reply(call, [login | {"SystemName": " ".join(map(str, told))}])
        elif call.name == "ReqOrderInsert":
            program.callback("OnRtnPrivateSeqNo", call.request_id)
            names = program.abi.layouts["Order"].types
            order = {name: value for name, value in call.fields.items() if name in names}
            program.callback("OnRtnOrder", order | {"StatusMsg": "a" + "全部成交" * 20})
            program.callback("OnErrRtnOrderInsert", call.fields, error=(31, "资金不足"))
        elif call.name == "ReqQryTrade":
            unanswered.append(call)
        elif call.name == "ReqSettlementInfoConfirm":
            program.reply(unanswered.pop(), [{"Volume": 1}, {"Volume": 2}])
        elif call.name == "ReqOrderAction":
            program.callback(
                "OnRspError", error=(90, "busy"), request_id=unanswered.pop().request_id
            )
        elif call.name == "ReqUserLogout":
            program.disconnected(0x2001)
        elif call.name == "ReqUserPasswordUpdate":
            raise RuntimeError("a fault in the Python process")
        else:
            program.refuse(call, (27, call.name))
