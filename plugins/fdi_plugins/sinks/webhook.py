"""Events to an HTTP server."""

import base64
import hashlib
import hmac
import json
import socket
import ssl
import threading
import time
from collections.abc import Sequence
from contextlib import closing, suppress
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from urllib.parse import SplitResult, urlencode, urlsplit

from pydantic import ConfigDict

from fdi.contracts import Address, ConfigError, Sink, credential, warn
from fdi_plugins.links.access import THIS_MACHINE, AccessOptions, login, named_file, variable


class Webhook(Sink):
    """Posts each event as JSON to http(s)://HOST/PATH, with its id in the header `Idempotency-Key`.

    An event is delivered once the server answers 2xx. After any other answer, or none within
    `timeout`, it is sent again after a pause that grows to 30 s, and later events wait. Redirects
    are not followed and proxies are not used. Query parameters that are not options of this sink
    are passed on to the server.

    To log in, set a bearer token in `FDI_WEBHOOK_TOKEN`, or set `FDI_WEBHOOK_USERNAME` and
    `FDI_WEBHOOK_PASSWORD`. With `FDI_WEBHOOK_SECRET`, the header `X-Fdi-Signature: sha256=...`
    carries an HMAC of the body. `FDI_WEBHOOK_CA` is the path of an authority to trust in place of
    the system's. If the URL is itself a secret, put it in `FDI_WEBHOOK_URL` and give
    `--sink webhook://`.
    """

    kind = "webhook"
    schemes = ("http", "https", "webhook")

    class Options(AccessOptions, Sink.Options):
        model_config = ConfigDict(extra="allow")

    _taken = 0  # of the events now being sent, so that a retry does not repeat them

    def __init__(self, options: Options, address: Address) -> None:
        super().__init__(options, address)
        self._account = account = options.account or "webhook"
        self._url = url = self._target(options, address)
        is_encrypted = url.scheme == "https"
        self._headers = {"Content-Type": "application/json", "User-Agent": "fdi"}
        user, password = login(account, Address.parse(f"{url.scheme}://{url.netloc}"), is_encrypted)
        if token := credential(account, "token"):
            if not (token.isascii() and token.isprintable()):
                raise ConfigError("must be one line of ASCII", variable(account, "token"))
            if not is_encrypted and url.hostname not in THIS_MACHINE:
                warn(f"the connection to {address} is not encrypted, so others may read the token")
            self._headers["Authorization"] = f"Bearer {token}"
        elif user:
            pair = base64.b64encode(f"{user}:{password or ''}".encode()).decode()
            self._headers["Authorization"] = f"Basic {pair}"
        try:
            self._tls = (
                ssl.create_default_context(cafile=named_file(account, "ca"))
                if is_encrypted
                else None
            )
        except OSError as error:
            raise ConfigError(f"cannot be loaded: {error}", variable(account, "ca")) from None

    def send(self, events: Sequence[str]) -> None:
        for event in events[self._taken :]:
            self._post(event)
            self._taken += 1
        self._taken = 0

    def _target(self, options: Options, address: Address) -> SplitResult:
        is_secret = address.scheme == "webhook"
        query = urlencode(options.model_extra or {})
        text = credential(self._account, "url") if is_secret else f"{address}?{query}"
        with suppress(ValueError):
            url = urlsplit(text or "", allow_fragments=False)
            is_plain = (url.path + url.query).isascii() and not any(map(str.isspace, text or ""))
            if url.scheme in ("http", "https") and url.hostname and url.port != 0 and is_plain:
                return url
        problem = "must be a URL such as https://host/path, with no spaces"
        raise ConfigError(problem, variable(self._account, "url") if is_secret else str(address))

    def _post(self, event: str) -> None:
        url, body, timeout = self._url, event.encode(), self.options.timeout
        headers = self._headers | {"Idempotency-Key": json.loads(event)["id"]}
        if secret := credential(self._account, "secret"):
            mark = hmac.new(secret.encode(), body, hashlib.sha256).hexdigest()
            headers["X-Fdi-Signature"] = f"sha256={mark}"
        host = str(url.hostname)
        link = (
            HTTPSConnection(host, url.port, timeout=timeout, context=self._tls)
            if self._tls
            else HTTPConnection(host, url.port, timeout=timeout)
        )
        # A socket's own time-out starts again with each byte, so a server could drip for ever.
        alarm = threading.Timer(timeout, _cut, [link])
        alarm.daemon = True
        with closing(link):
            deadline = time.monotonic() + timeout
            alarm.start()
            try:
                link.request(
                    "POST", (url.path or "/") + f"?{url.query}" * bool(url.query), body, headers
                )
                with link.getresponse() as answer:
                    status = answer.status
            except (OSError, HTTPException) as error:
                is_late = time.monotonic() >= deadline
                why = f"no answer in {timeout:g} s" if is_late else getattr(error, "strerror", None)
                raise ConnectionError(why or "the server gave no valid answer") from None
            finally:
                alarm.cancel()
        if status // 100 != 2:
            raise ConnectionError(f"the server answered {status}")


def _cut(link: HTTPConnection) -> None:
    with suppress(OSError, AttributeError):
        link.sock.shutdown(socket.SHUT_RDWR)
