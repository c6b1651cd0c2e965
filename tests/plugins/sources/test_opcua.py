import math
import sys
from contextlib import closing
from types import SimpleNamespace

import pytest

from fdi import ConfigError
from fdi_plugins.sources.opcua import OpcUaSource
from tests.servers import OpcServer, certificate, free_port, source, take

services = pytest.mark.services


@pytest.fixture(scope="module")
def server():
    with OpcServer({"level": 1.5, "flow": 2.0, "a,b": True, "text": [3]}) as running:
        yield running


def messages(url, count):
    """Without those that stand for periods which a busy machine made us skip."""
    found = []
    with closing(source(OpcUaSource, url)) as opened:
        opened.open(None)
        while len(found) < count:
            found += [
                each for each in take(opened, 1) if not math.isnan(each.values.get("level", 0))
            ]
    return found[:count]


@services
def test_values_that_do_not_change_still_make_rows(server):
    rows = messages(server.url, 4)
    assert [row.values for row in rows] == [{"level": 1.5, "flow": 2.0}] * 4
    assert [row.time for row in rows] == sorted({row.time for row in rows})


@services
def test_nodes_may_be_named_one_by_one_and_by_uri(server):
    (row,) = messages(f"{server.url}?node=level:ns=2;s=a,b&node=flow:nsu=urn:plant;s=level", 1)
    assert row.values == {"level": 1.0, "flow": 1.5}


@services
@pytest.mark.parametrize(
    ("status", "query", "is_used"),
    [
        ("BadSensorFailure", "uncertain=use", False),
        ("UncertainLastUsableValue", "", False),
        ("UncertainLastUsableValue", "uncertain=use", True),
        ("GoodClamped", "", True),
        ("Good", "node=flow:ns=2;s=text", False),
    ],
)
def test_status_codes_follow_the_policy(server, status, query, is_used):
    server.write("flow", 2.0, status)
    found = messages(f"{server.url}?{query}", 2)
    server.write("flow", 2.0)
    assert ("flow" in found[1].values) == is_used
    assert found[1].values["level"] == 1.5
    assert found[0].problem == (None if is_used else "bad_status")


@services
@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ("nodes=ns=2;s=Tank.{signal}", "no variable ns=2;s=Tank.level for 'level'"),
        ("nodes={signal}", "not a node id"),
        ("nodes=ns=2;s=level", "the same node"),
        ("node=levl:ns=2;i=1", "did you mean 'level'"),
    ],
)
def test_wrong_nodes_are_explained(server, query, cause):
    with pytest.raises(ConfigError, match=cause):
        messages(f"{server.url}?{query}", 1)


@services
def test_encryption_and_a_password(tmp_path, monkeypatch):
    ua = pytest.importorskip("asyncua.ua", reason="asyncua is not installed")
    from asyncua.crypto.permission_rules import User, UserRole

    def get_user(_server, username=None, password=None, certificate=None):
        return User(UserRole.User) if (username, password) == ("ann", "sesame") else None

    async def prepare(server):
        await server.load_certificate(public)
        await server.load_private_key(private)
        server.set_security_policy([ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt])

    (public, private), ours = certificate(tmp_path, "server"), certificate(tmp_path, "fdi")
    names = ["CERT", "KEY", "SERVER_CERT", "USERNAME", "PASSWORD"]
    for name, value in zip(names, [*ours, public, "ann", "sesame"], strict=True):
        monkeypatch.setenv(f"FDI_OPCUA_{name}", str(value))
    users = SimpleNamespace(get_user=get_user)
    with OpcServer({"level": 1.5, "flow": 2.0}, prepare=prepare, user_manager=users) as server:
        assert messages(server.url, 1)[0].values["level"] == 1.5
        monkeypatch.setenv("FDI_OPCUA_PASSWORD", "barley")
        with pytest.raises(ConnectionError, match="BadUserAccessDenied"):
            messages(server.url, 1)
        monkeypatch.setenv("FDI_OPCUA_PASSWORD", "sesame")
        monkeypatch.setenv("FDI_OPCUA_SERVER_CERT", str(ours[0]))
        with pytest.raises(ConnectionError):
            messages(f"{server.url}?timeout=1", 1)


def test_without_the_package_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "asyncua", None)
    with pytest.raises(ConfigError, match=r"fdi-framework\[opcua\]"):
        source(OpcUaSource, f"opc.tcp://127.0.0.1:{free_port()}")
