"""cluster.toml, client.ini and identity.json: as people save them, and damaged."""

import pytest
from hypothesis import example, given

from tests.parsers.damage import TEXT, damaged
from tests.trading.seeded import seeded
from ydapi import settings
from ydapi.errors import ConfigError
from ydcluster import config
from ydproto.errors import SetupError
from ydstorage.folder import Identity, check_identity

CLUSTER = """# 生产集群
cluster = "7f3a"
[timing]
heartbeat_timeout = 0.5
[nodes.a]
data = "data/a"
clients = "127.0.0.1:21000"
peer = ["127.0.0.1:21010"]
metrics = "[::1]:21020"
[exchange]
address = "127.0.0.1:21030"
"""
CLIENT = """# 主席和备席
RecoverySiteCount=2
TradingServerIP=127.0.0.1
TradingServerPort=21000
TradingServerIP2=127.0.0.2
TradingServerPort2=21001
"""
SITES = (2, (("127.0.0.1", 21000), ("127.0.0.2", 21001)))
IDENTITY = b'{"cluster":"7f3a","node":"a","hosts":1,"format":1}\n'

SAVED = {
    "utf-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 big-endian": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "gbk from windows": lambda text: text.replace("\n", "\r\n").encode("gbk"),
    "bare returns": lambda text: text.replace("\n", "\r").encode(),
    "padded": lambda text: text.replace("=", "\t= ").replace("\n", " # note\n  ").encode(),
    "no last newline": lambda text: text.rstrip().encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_settings_file_means_the_same_however_it_was_saved(save, form):
    cluster = config.load(save(SAVED[form](CLUSTER)))
    assert (cluster.timing.timeout, cluster.hosts["a"].metrics) == (500, ("::1", 21020))
    assert settings.load(save(SAVED[form](CLIENT))) == SITES


def test_client_keys_may_be_in_any_case_and_the_first_of_two_counts(save):
    text = f"[yd]\n; remark\n{CLIENT.upper()}TradingServerPort=1\n"
    assert settings.load(save(text.encode())) == SITES


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("Count=2", "Count=3", "RecoverySiteCount is '3'"),
        ("Port=21000", "Port=65536", "from 1 to 65535"),
        ("IP2=127.0.0.2", "IP2=", "TradingServerIP2 is missing"),
        ("Port=21000", "Port 21000", "line 4 is not Key=Value"),
        ("# ", "\0", "save it as UTF-8"),
        ("# ", "#" * 2**20, "over 1 MiB"),
    ],
    ids=range(6),
)
def test_a_wrong_client_file_is_refused_with_its_cause(save, old, new, cause):
    with pytest.raises(ConfigError, match=cause):
        settings.load(save(CLIENT.replace(old, new).encode()))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("0.5", '"0.5"', "timing.heartbeat_timeout"),
        ("0.5", "nan", "timing.heartbeat_timeout"),
        ("0.5", "0.1", "at least 4 times"),
        ("metrics", "metric", "unknown key `metric`"),
        (":21030", ":21000", "given twice"),
        (":21030", "", "exchange.address"),
        ("cluster =", "cluster\xa0=", "line 2"),
        ("0.5", "[" * 5000, "nested too deeply"),
    ],
    ids=range(8),
)
def test_a_wrong_cluster_file_is_refused_with_its_cause(save, old, new, cause):
    with pytest.raises(SetupError, match=cause):
        config.load(save(CLUSTER.replace(old, new).encode()))


@pytest.mark.parametrize(("name", "port"), [("compact-tcp", 41600), ("legacy-udptrading", 40500)])
def test_files_written_for_yds_own_library_load(data, name, port):
    assert settings.load(data / "client-configs" / f"{name}.txt") == (0, (("127.0.0.1", port),))


@seeded(100)
@given(content=damaged(CLUSTER.encode(), TEXT))
def test_any_cluster_file_loads_or_is_refused_by_name(save, content):
    path = save(content)
    try:
        assert "a" in config.load(path).hosts
    except SetupError as error:
        assert str(path) in str(error)


@seeded(100)
@given(content=damaged(CLIENT.encode(), TEXT))
def test_any_client_file_loads_or_is_refused_by_name(save, content):
    path = save(content)
    try:
        assert all(site.host and 0 < site.port < 65536 for site in settings.load(path).sites)
    except ConfigError as error:
        assert str(path) in str(error)


@seeded(100)
@given(content=damaged(IDENTITY, TEXT))
@example(content=b'{"x":' + b"[" * 5000)
def test_any_identity_is_ours_or_is_refused_by_folder(save, content):
    save(b"", "data.mdb")
    folder = save(content, "identity.json").parent
    try:
        check_identity(folder, Identity("7f3a", "a", 1))
    except SetupError as error:
        assert str(folder) in str(error)
    else:
        assert b'"7f3a"' in content and b'"a"' in content
