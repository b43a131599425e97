"""TLS as a layer over the socket, with its failures put in words."""

import ssl
from contextlib import suppress
from pathlib import Path

from kom.errors import LinkError
from lines.mqtt.client import expiry
from lines.mqtt.client.options import TlsOptions
from lines.mqtt.client.transport import CLOSED_BY_BROKER, READ_SIZE

_UNTRUSTED = "is not signed by a trusted authority; give the broker's CA certificate as CA file"
_OTHER_NAME = "is not issued for {name}; connect by a name that it lists, or set the server name"
# By OpenSSL's X509_V_ERR code.
_CERTIFICATE_FAULTS = {
    2: _UNTRUSTED,
    9: "is not valid yet; check this machine's clock",
    10: "has expired; renew it, or check this machine's clock",
    18: _UNTRUSTED,
    19: _UNTRUSTED,
    20: _UNTRUSTED,
    21: _UNTRUSTED,
    62: _OTHER_NAME,
    64: _OTHER_NAME,
}
# By a part of OpenSSL's name for the error; the first match wins.
_HANDSHAKE_FAULTS = {
    "CERTIFICATE_REQUIRED": "the broker requires a client certificate",
    "UNKNOWN_CA": "the broker does not trust the authority that signed our client certificate",
    "CERTIFICATE_EXPIRED": "the broker says that our client certificate has expired",
    "CERTIFICATE": "the broker rejected our client certificate",
    "WRONG_VERSION_NUMBER": "the port does not speak TLS; check the port",
    "RECORD_LAYER_FAILURE": "the port does not speak TLS, or the data was damaged; check the port",
    "PROTOCOL": "the broker does not offer TLS 1.2 or newer",
    "HANDSHAKE_FAILURE": "the broker ended the handshake; it may require a client certificate",
}


class TlsLayer:
    def __init__(self, options: TlsOptions, host: str) -> None:
        """Reads the certificate files, so it blocks."""
        self._name = options.server_name or host
        self._incoming = ssl.MemoryBIO()
        self._outgoing = ssl.MemoryBIO()
        context = _make_context(options)
        try:
            self._tls = context.wrap_bio(self._incoming, self._outgoing, server_hostname=self._name)
        except ValueError:
            raise LinkError(f"{self._name!r} is not a valid TLS server name") from None
        self._unsent = b""
        self.file_warnings = [
            *expiry.file_warnings("the client certificate", options.cert_file),
            *expiry.file_warnings("the CA certificate", options.ca_file),
        ]
        self.established = False
        self.failure: str | None = None
        self.unwrap(b"")  # Produces the ClientHello.

    @property
    def is_holding_back(self) -> bool:
        return bool(self._unsent)

    def broker_warnings(self) -> list[str]:
        certificate = self._tls.getpeercert(binary_form=True)
        return expiry.warnings("the broker's certificate", [certificate] if certificate else [])

    def unwrap(self, data: bytes) -> bytes:
        self._incoming.write(data)
        parts = []
        try:
            if not self.established:
                self._tls.do_handshake()
                self.established = True
            while part := self._tls.read(READ_SIZE):
                parts.append(part)
            self.failure = CLOSED_BY_BROKER
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLError as error:
            self.failure = self._explain(error)
        return b"".join(parts)

    def wrap(self, data: bytes) -> bytes:
        self._unsent += data
        if self._unsent and self.established and self.failure is None:
            try:
                self._tls.write(self._unsent)
                self._unsent = b""
            except ssl.SSLWantReadError:
                pass  # In the middle of a renegotiation; the next read tries again.
            except ssl.SSLError as error:
                self.failure = self._explain(error)
        return self._outgoing.read()

    def goodbye(self) -> bytes:
        with suppress(ssl.SSLError):  # It asks to read the broker's goodbye, which we do not need.
            self._tls.unwrap()
        return self._outgoing.read()

    def _explain(self, error: ssl.SSLError) -> str:
        if isinstance(error, ssl.SSLZeroReturnError):
            return CLOSED_BY_BROKER
        if isinstance(error, ssl.SSLCertVerificationError):
            fault = _CERTIFICATE_FAULTS.get(error.verify_code)
            words = fault.format(name=self._name) if fault else f"is bad: {error.verify_message}"
            return f"TLS failed: the broker's certificate {words}"
        reason = error.reason or str(error)
        for part, words in _HANDSHAKE_FAULTS.items():
            if part in reason:
                return f"TLS failed: {words} ({reason})"
        return f"TLS failed: {reason}"


def _make_context(options: TlsOptions) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    if not options.verify:
        context.check_hostname = False
        context.verify_mode = ssl.CERT_NONE
    elif options.ca_file is None:
        context.load_default_certs()
    else:
        _check_readable("CA file", options.ca_file)
        try:
            context.load_verify_locations(options.ca_file)
        except OSError:
            raise LinkError(f"the CA file {options.ca_file} holds no PEM certificate") from None
    if options.cert_file is not None:
        key_file = options.key_file or options.cert_file
        _check_readable("client certificate", options.cert_file)
        _check_readable("key file", key_file)
        try:
            # Given no password at all, OpenSSL would ask for one on the terminal.
            context.load_cert_chain(options.cert_file, key_file, options.key_password or "")
        except (OSError, ValueError):
            raise LinkError(
                f"the client certificate {options.cert_file} and key {key_file} cannot be loaded; "
                "check that both are PEM, that they belong together, and the key's password"
            ) from None
    return context


def _check_readable(role: str, path: Path) -> None:
    try:
        path.open("rb").close()
    except OSError as error:
        raise LinkError(f"the {role} {path} cannot be read: {error.strerror}") from None
