"""cluster.toml: as people save it, and damaged."""

import pytest
from hypothesis import given

from tests.fuzzing import TEXT, damaged, seeded
from ydcluster import config
from ydproto.errors import SetupError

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


@seeded(100)
@given(content=damaged(CLUSTER.encode(), TEXT))
def test_any_cluster_file_loads_or_is_refused_by_name(save, content):
    path = save(content)
    try:
        assert "a" in config.load(path).hosts
    except SetupError as error:
        assert str(path) in str(error)
