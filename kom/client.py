"""A blocking client of the HTTP API. It starts fast, uses no proxy and never repeats a request."""

import http.client
import json
import socket
import ssl
import threading
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from typing import Any
from urllib.parse import quote, urlencode, urlsplit

from kom.errors import KomError, Outcome

DEFAULT_URL = "http://127.0.0.1:8021"
CONNECT_TIMEOUT = 5.0
ANSWER_TIMEOUT = 30.0
"""Also the longest silence on an event stream, which has a heartbeat every 10 s."""
WRITE_TIMEOUT = 600.0
"""How long a write waits beyond its line's own deadline, for a driver that hangs."""
_LARGEST_ANSWER = 512 * 1024 * 1024
_POINT_KEYS = frozenset({"name", "type", "value", "valid", "reason", "time", "unit", "priority"})

Document = dict[str, Any]


class BadSetting(KomError):
    """The URL, the token or the CA file cannot be used."""


class Unreachable(KomError):
    """No driver answered. `write` raises it only before it has sent anything."""

    outcome = Outcome.NOT_DONE


class Refused(KomError):
    """The driver answered with an error."""

    outcome = Outcome.NOT_DONE

    def __init__(self, status: int, message: str, body: Document | None = None) -> None:
        super().__init__(message)
        self.body = body or {}
        self.status = status


class WriteUncertain(KomError):
    """A write left, and nobody knows whether the device acted on it."""

    outcome = Outcome.UNKNOWN


class Client:
    def __init__(
        self, url: str = DEFAULT_URL, token: str | None = None, ca_file: str | None = None
    ) -> None:
        # The URL is not quoted in the error: it may hold a password.
        problem = "the URL must look like http://HOST:PORT or https://HOST:PORT, with no user name"
        try:
            parts = urlsplit(url if "://" in url else f"http://{url}")
            host = (parts.hostname or "").encode("idna").decode()
            port = parts.port or (443 if parts.scheme == "https" else 80)
        except ValueError:
            raise BadSetting(problem) from None
        has_extras = "@" in parts.netloc or parts.query or " " in host or not host.isprintable()
        if parts.scheme not in ("http", "https") or not host or has_extras:
            raise BadSetting(problem)
        self._address = host, port
        self._prefix = quote(parts.path.rstrip("/"), safe="/%", errors="replace")
        self.url = f"{parts.scheme}://{parts.netloc}{self._prefix}"
        self._tls = _tls_context(ca_file) if parts.scheme == "https" else None
        self._headers: dict[str, bytes] = {}
        if token := (token or "").strip():
            if any(character < " " for character in token):
                raise BadSetting("the token holds a line break or another control character")
            self._headers["Authorization"] = b"Bearer " + token.encode(errors="surrogateescape")

    def points(self, globs: Sequence[str] = ()) -> list[Document]:
        answer = self.request("GET", "/api/points?" + urlencode({"match": globs}, doseq=True))
        return self._listed(answer, "points", _POINT_KEYS)

    def point(self, name: str) -> Document:
        return self._having(self.request("GET", api_path("points", name)), _POINT_KEYS)

    def write(self, name: str, value: object, priority: int | None = None) -> tuple[Document, bool]:
        """The point afterwards, and whether the write was only queued for the device."""
        path, body = api_path("points", name), {"value": value, "priority": priority}
        with closing(self._connect(None)) as connection:
            try:
                with (
                    self._patience_for(name, connection),
                    self._exchange(connection, "PUT", path, body) as response,
                ):
                    point = self._having(self._read(response), _POINT_KEYS)
                    return point, response.status == 202
            except Refused as error:
                if error.status in (500, 504):
                    raise WriteUncertain(str(error)) from None
                raise
            except Unreachable as error:
                raise WriteUncertain(f"{error}; the write may have taken effect") from None

    def release(self, name: str) -> Document:
        with closing(self._connect(None)) as connection:
            try:
                with (
                    self._patience_for(name, connection),
                    self._exchange(connection, "DELETE", api_path("holds", name)) as response,
                ):
                    return self._having(self._read(response), _POINT_KEYS)
            except Unreachable as error:
                raise Unreachable(f"{error}; the hold may have been released") from None

    def lines(self) -> list[Document]:
        keys = frozenset({"name", "protocol", "connected", "error", "counters", "stations"})
        return self._listed(self.request("GET", "/api/lines"), "lines", keys)

    def set_mode(self, line: str, station: str, mode: str, persist: bool = False) -> Document:
        """With `persist`, the mode survives a restart of the driver."""
        body: Document = {"mode": mode, "persist": True} if persist else {"mode": mode}
        answer = self.request("PUT", api_path("lines", line, "stations", station), body)
        return self._having(answer, frozenset({"name", "state"}))

    def events(
        self, globs: Sequence[str] = (), interval: str | None = None
    ) -> Iterator[tuple[str, list[Document]]]:
        """Yields ("snapshot", points) and ("change", [point]), until it raises Unreachable."""
        query = urlencode({"match": globs, "interval": interval or ()}, doseq=True)
        for event, document in self.stream("GET", f"/api/events?{query}"):
            if event == "snapshot":
                yield event, self._listed(document, "points", _POINT_KEYS)
            elif event == "change":
                yield event, [self._having(document, _POINT_KEYS)]

    def stream(self, method: str, path: str) -> Iterator[tuple[str, Document]]:
        """The server-sent events of any route. When they end, it raises Unreachable."""
        with (
            closing(self._connect(ANSWER_TIMEOUT)) as connection,
            self._exchange(connection, method, path) as response,
        ):
            if response.headers.get_content_type() != "text/event-stream":
                raise self._stranger()
            event = b""
            while (row := response.readline(_LARGEST_ANSWER)).endswith(b"\n"):
                field, _, content = row.partition(b": ")
                if field == b"event":
                    event = content.strip()
                elif field == b"data":
                    yield event.decode(errors="replace"), self._parse(content)
        raise Unreachable(f"the driver at {self.url} closed the connection")

    def download(
        self, path: str, content_type: str, patience: float, headers: dict[str, str]
    ) -> Iterator[bytes]:
        """A file in pieces. The answer's headers go into `headers`, by names in lower case."""
        with (
            closing(self._connect(patience)) as connection,
            self._exchange(connection, "GET", path) as response,
        ):
            if response.headers.get_content_type() != content_type or response.length is None:
                raise self._stranger()
            headers.update((key.lower(), value) for key, value in response.getheaders())
            while piece := response.read(1024 * 1024):
                yield piece
            if response.length:
                raise http.client.IncompleteRead(b"")

    def request(
        self, method: str, path: str, body: Document | None = None, patience: float | None = None
    ) -> Document:
        """One exchange with any route that answers with a JSON object."""
        with (
            closing(self._connect(patience or ANSWER_TIMEOUT)) as connection,
            self._exchange(connection, method, path, body) as response,
        ):
            return self._read(response)

    @contextmanager
    def _patience_for(self, point: str, connection: http.client.HTTPConnection) -> Iterator[None]:
        """A line's deadline may be of any length, so a wait that grows long asks what it is."""
        ended, gave_up, sock = threading.Event(), threading.Event(), connection.sock

        def watch() -> None:
            if not ended.wait(WRITE_TIMEOUT) and not ended.wait(self._write_timeout_of(point)):
                gave_up.set()
                with suppress(OSError):
                    socket.socket.shutdown(sock, socket.SHUT_RDWR)  # beneath any TLS

        threading.Thread(target=watch, daemon=True).start()
        try:
            yield
        except Unreachable:
            if gave_up.is_set():
                raise Unreachable(f"{self.url} does not answer") from None
            raise
        finally:
            ended.set()

    def _write_timeout_of(self, point: str) -> float:
        try:
            answer = self.request("POST", "/api/query", {"names": [point]})
            found = self._listed(answer, "points", frozenset({"write_timeout"}))
        except KomError:
            return 0
        return min(float(found[0]["write_timeout"]), threading.TIMEOUT_MAX) if found else 0

    def _connect(self, patience: float | None) -> http.client.HTTPConnection:
        connection = (
            http.client.HTTPSConnection(*self._address, timeout=CONNECT_TIMEOUT, context=self._tls)
            if self._tls
            else http.client.HTTPConnection(*self._address, timeout=CONNECT_TIMEOUT)
        )
        try:
            connection.connect()
        except OSError as error:
            connection.close()
            raise Unreachable(self._why_not_connected(error)) from None
        connection.sock.settimeout(patience)
        return connection

    def _why_not_connected(self, error: OSError) -> str:
        if isinstance(error, ConnectionRefusedError):
            return f"no driver is running at {self.url}; start one with 'kom run', or give --url"
        if isinstance(error, ssl.SSLCertVerificationError):
            return (
                f"the certificate of {self.url} is not trusted ({error.verify_message});"
                " --ca-file or KOM_CA_FILE names the authority that signed it"
            )
        if isinstance(error, ssl.SSLError):
            return f"{self.url} does not answer with TLS; is it http://?"
        return f"cannot reach {self.url}: {error.strerror or 'no answer'}"

    @contextmanager
    def _exchange(
        self,
        connection: http.client.HTTPConnection,
        method: str,
        path: str,
        body: Document | None = None,
    ) -> Iterator[http.client.HTTPResponse]:
        headers = self._headers | ({"Content-Type": b"application/json"} if body else {})
        data = json.dumps(body).encode() if body else None
        response = None
        try:
            connection.request(method, self._prefix + path, data, headers)
            with connection.getresponse() as response:
                if response.status not in (200, 202):
                    raise self._refusal(response)
                yield response
        except TimeoutError:
            raise Unreachable(f"{self.url} does not answer") from None
        except (OSError, http.client.IncompleteRead):
            hint = "" if self._tls or response else " without an answer (if it uses TLS, say https)"
            raise Unreachable(f"{self.url} closed the connection{hint}") from None
        except http.client.HTTPException:
            raise self._stranger() from None

    def _refusal(self, response: http.client.HTTPResponse) -> KomError:
        body = self._read(response)
        message = body.get("error")
        if not isinstance(message, str):
            return self._stranger()
        if response.status == 401 and self._headers:
            message = f"the token in KOM_TOKEN is wrong for the driver at {self.url}"
        elif response.status == 401:
            message = f"the driver at {self.url} needs a token; put it in KOM_TOKEN"
        return Refused(response.status, message, body)

    def _read(self, response: http.client.HTTPResponse) -> Document:
        if response.headers.get_content_type() != "application/json":
            raise self._stranger()
        data = bytearray()
        while len(data) < _LARGEST_ANSWER and (piece := response.read(1024 * 1024)):
            data += piece
        return self._parse(data)

    def _parse(self, data: bytes | bytearray) -> Document:
        try:
            return self._having(json.loads(data), frozenset())
        except (ValueError, RecursionError):
            raise self._stranger() from None

    def _having(self, document: object, keys: frozenset[str]) -> Document:
        if not isinstance(document, dict) or not keys <= document.keys():
            raise self._stranger()
        return document

    def _listed(self, document: Document, key: str, keys: frozenset[str]) -> list[Document]:
        if not isinstance(document.get(key), list):
            raise self._stranger()
        return [self._having(item, keys) for item in document[key]]

    def _stranger(self) -> Unreachable:
        return Unreachable(f"something answers at {self.url}, but it is not a KOM driver")


def api_path(*segments: str) -> str:
    return "/api/" + "/".join(quote(segment, safe="") for segment in segments)


def _tls_context(ca_file: str | None) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        cause = "it holds no PEM certificate" if isinstance(error, ssl.SSLError) else error.strerror
        raise BadSetting(f"cannot use the CA file {ca_file}: {cause}") from None
