"""Warning of certificates that are about to expire.

`ssl` decodes only a verified peer's certificate, so the one date needed is read from the DER.
"""

import re
from base64 import b64decode
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

WARNING_PERIOD = timedelta(days=30)

_PEM = re.compile(rb"-----BEGIN CERTIFICATE-----([^-]+)-----END CERTIFICATE-----")
_VERSION_TAG = 0xA0
_UTC_TIME_TAG = 0x17


def file_warnings(role: str, path: Path | None) -> list[str]:
    if path is None:
        return []
    try:
        certificates = [b64decode(block) for block in _PEM.findall(path.read_bytes())]
    except (OSError, ValueError):
        return []  # Loading the file reports this, if it matters.
    return warnings(f"{role} in {path}", certificates)


def warnings(subject: str, certificates: Iterable[bytes]) -> list[str]:
    """At most one warning, for the certificate that ends first."""
    ends = []
    for certificate in certificates:
        with suppress(ValueError, IndexError):  # Judging its form is OpenSSL's job.
            ends.append(not_after(certificate))
    now = datetime.now(UTC)
    if not ends or min(ends) - now > WARNING_PERIOD:
        return []
    verb = "expires" if min(ends) > now else "expired"
    return [f"{subject} {verb} on {min(ends):%Y-%m-%d at %H:%M} UTC; renew it"]


def not_after(der: bytes) -> datetime:
    """The end of a certificate's validity (RFC 5280, section 4.1)."""
    position, _ = _content(der, 0)  # Certificate
    position, _ = _content(der, position)  # TBSCertificate
    if der[position] == _VERSION_TAG:
        _, position = _content(der, position)
    for _field in ("serialNumber", "signature", "issuer"):
        _, position = _content(der, position)
    position, _ = _content(der, position)  # Validity
    _, position = _content(der, position)  # notBefore
    start, end = _content(der, position)
    text = der[start:end].decode("ascii")
    if der[position] == _UTC_TIME_TAG:
        text = ("19" if text >= "50" else "20") + text
    return datetime.strptime(text, "%Y%m%d%H%M%S%z")


def _content(der: bytes, position: int) -> tuple[int, int]:
    """Where the content of the element at `position` starts and ends."""
    size = der[position + 1]
    start = position + 2
    if size & 0x80:
        start += size & 0x7F
        size = int.from_bytes(der[position + 2 : start])
    return start, start + size
