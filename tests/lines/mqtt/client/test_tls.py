from datetime import UTC, datetime, timedelta
from ssl import PEM_cert_to_DER_cert

import pytest
from cryptography.hazmat.primitives import serialization

from lines.mqtt.client import TlsOptions, expiry
from tests.lines.mqtt.client.rigs import ClientRig
from tests.support.certificates import Certificates
from tests.support.scripted_broker import ScriptedBroker


@pytest.fixture
def pki(tmp_path):
    return Certificates(tmp_path)


def in_days(days):
    return datetime.now(UTC) + timedelta(days=days)


@pytest.mark.parametrize(
    ("name", "validity", "trusted", "words"),
    [
        ("127.0.0.1", {}, False, "not signed by a trusted authority"),
        ("other.test", {}, True, "not issued for 127.0.0.1"),
        ("127.0.0.1", {"not_after": in_days(-1)}, True, "has expired"),
        (
            "127.0.0.1",
            {"not_before": in_days(1)},
            True,
            "not valid yet; check this machine's clock",
        ),
    ],
)
async def test_bad_broker_certificate(pki, name, validity, trusted, words):
    context = pki.server_context(pki.issue("bad", name, **validity))
    tls = TlsOptions(pki.ca_file if trusted else None)
    async with ScriptedBroker(context) as broker, ClientRig(broker.port, tls=tls) as rig:
        assert words in await rig.failure()


@pytest.mark.parametrize("options", [{"verify": False}, {"server_name": "other.test"}])
async def test_other_name_can_be_accepted_and_expiry_is_warned_of(pki, options):
    context = pki.server_context(pki.issue("soon", "other.test", not_after=in_days(29)))
    client = pki.issue("mine", "client.test", not_after=in_days(29))
    tls = TlsOptions(pki.ca_file, *client, **options)
    async with ScriptedBroker(context) as broker, ClientRig(broker.port, tls=tls) as rig:
        await rig.accept(broker)
        assert [text.split(" expires on ")[0] for text in rig.handler.warnings] == [
            f"the client certificate in {client.cert_file}",
            "the broker's certificate",
        ]


async def test_expiring_authority_is_warned_of(pki, tmp_path):
    for stem, days in ("near", 29), ("far", 31):
        other = pki.issue(stem, "ca.test", not_after=in_days(days)).cert_file
        bundle = tmp_path / "bundle.pem"
        bundle.write_bytes(pki.ca_file.read_bytes() + other.read_bytes())
        async with (
            ScriptedBroker(pki.server_context()) as broker,
            ClientRig(broker.port, tls=TlsOptions(bundle)) as rig,
        ):
            await rig.accept(broker)
            assert ["CA certificate" in text for text in rig.handler.warnings] == [True] * (
                days < 30
            )


@pytest.mark.parametrize("year", [2049, 2050])
def test_both_date_formats_are_read(pki, year):
    end = datetime(year, 2, 3, 4, 5, 6, tzinfo=UTC)
    pem = pki.issue("dated", "a.test", not_after=end).cert_file.read_text()
    assert expiry.not_after(PEM_cert_to_DER_cert(pem)) == end


async def test_files_are_read_at_each_connect(pki, tmp_path):
    ca_file = tmp_path / "later.pem"
    async with (
        ScriptedBroker(pki.server_context()) as broker,
        ClientRig(broker.port, tls=TlsOptions(ca_file)) as rig,
    ):
        assert f"the CA file {ca_file} cannot be read" in await rig.failure()
        ca_file.write_text("not PEM")
        rig.run()
        assert "holds no PEM certificate" in await rig.failure()
        ca_file.write_bytes(pki.ca_file.read_bytes())
        rig.run()
        await rig.accept(broker)


@pytest.mark.parametrize("password", [None, "mistaken", "correct"], ids=["no", "bad", "good"])
async def test_encrypted_key(pki, password):
    key = serialization.load_pem_private_key(pki.client.key_file.read_bytes(), None)
    pki.client.key_file.write_bytes(
        key.private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.BestAvailableEncryption(b"correct"),
        )
    )
    tls = TlsOptions(pki.ca_file, *pki.client, key_password=password)
    async with (
        ScriptedBroker(pki.server_context()) as broker,
        ClientRig(broker.port, tls=tls) as rig,
    ):
        if password == "correct":
            await rig.accept(broker)
        else:
            text = await rig.failure()
            assert "the key's password" in text
            assert "mistaken" not in text


async def test_port_without_tls(broker):
    async with ClientRig(broker.port, tls=TlsOptions(verify=False)) as rig:
        (await broker.accept()).send(b"HTTP/1.1 400 Bad Request\r\n\r\n")
        assert "does not speak TLS" in await rig.failure()


async def test_handshake_timeout(broker):
    async with ClientRig(broker.port, tls=TlsOptions(verify=False), connect_timeout=0.1) as rig:
        assert "within 0.1 s" in await rig.failure()
