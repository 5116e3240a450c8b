from tests.server.conftest import admin, ann, bob, exchange, make_rig, rig

__all__ = ["admin", "ann", "bob", "exchange", "make_rig", "rig"]
