"""A throwaway certificate authority, with its certificates as PEM files."""

import ssl
from pathlib import Path
from typing import NamedTuple

import trustme


class Identity(NamedTuple):
    cert_file: Path
    key_file: Path


class Certificates:
    """`ca_file`, a `server` identity for 127.0.0.1 and localhost, and a `client` identity."""

    def __init__(self, directory):
        directory.mkdir(parents=True, exist_ok=True)
        self._directory = directory
        self._authority = trustme.CA()
        self.ca_file = directory / "ca.pem"
        self._authority.cert_pem.write_to_path(self.ca_file)
        self.server = self.issue("server", "127.0.0.1", "localhost")
        self.client = self.issue("client", "client.test")

    def issue(self, stem, *names, **validity):
        """Write `stem`.pem and `stem`.key. `validity` is `not_before` or `not_after`."""
        leaf = self._authority.issue_cert(*names, common_name=names[0], **validity)
        identity = Identity(self._directory / f"{stem}.pem", self._directory / f"{stem}.key")
        leaf.cert_chain_pems[0].write_to_path(identity.cert_file)
        leaf.private_key_pem.write_to_path(identity.key_file)
        return identity

    def server_context(self, identity=None):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(*(identity or self.server))
        return context
