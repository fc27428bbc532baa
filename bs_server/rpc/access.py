"""Who is calling, and for which names: by a bearer token, a client certificate, or both."""

import logging
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable, Sequence
from typing import Any, NamedTuple

import grpc

from whittle_common.program.certificates import CertificateStore
from whittle_common.program.logs import LimitedLog
from whittle_common.program.tls import certified_names, uncertified
from whittle_common.program.tokens import read_tokens, token_hash
from whittle_common.protocol import codec
from whittle_common.protocol.messages import Reason, Refusal

log = logging.getLogger("whittle_edge.server")

OPEN_METHODS = {
    "/grpc.health.v1.Health/Check",
    "/grpc.health.v1.Health/Watch",
    "/inference.GRPCInferenceService/ServerLive",
    "/inference.GRPCInferenceService/ServerReady",
    # It asks for the token itself, since its refusal is a message that agents of any release heed.
    codec.ATTEND,
}
"""The gRPC methods that the interceptor lets through without a token."""


class Denied(Exception):
    """A call may not be served. The text is for its caller."""

    def __init__(self, refusal: Refusal) -> None:
        super().__init__(refusal.text)
        self.status = grpc.StatusCode.PERMISSION_DENIED
        if refusal.reason is Reason.BAD_TOKEN:
            self.status = grpc.StatusCode.UNAUTHENTICATED


class Credentials(NamedTuple):
    """What a caller has shown."""

    token_hash: str | None
    certified: Sequence[str]
    """The names in its certificate."""

    @classmethod
    def of(cls, authorization: str | None, certified: Sequence[str] = ()) -> "Credentials":
        scheme, _, token = (authorization or "").strip().partition(" ")
        return cls(token_hash(token.strip()) if scheme.lower() == "bearer" else None, certified)

    @classmethod
    def of_call(cls, context: Any) -> "Credentials":
        authorization = _authorization(context.invocation_metadata())
        return cls.of(authorization, certified_names(context.auth_context()))


class Access(grpc.aio.ServerInterceptor):
    """The one judge for every way into a station. With tokens and mutual TLS, both must agree.

    As an interceptor it closes every gRPC method that is not in `OPEN_METHODS`.
    """

    def __init__(
        self, tokens_path: str | None, certificates: CertificateStore, rejected: Counter[Reason]
    ) -> None:
        self.tokens_path, self.certificates, self._rejected = tokens_path, certificates, rejected
        self._is_mutual = certificates.files.tls_ca is not None
        self._names = {} if tokens_path is None else _read(tokens_path)
        self._log = LimitedLog(log)

    def reload(self) -> None:
        """Read the tokens again. Raises InputError, and keeps those in use, if it cannot."""
        if self.tokens_path is not None:
            before, self._names = self._names, _read(self.tokens_path)
            old, new = before.items(), self._names.items()
            text = "read %s again: tokens added %d, revoked %d"
            log.info(text, self.tokens_path, len(new - old), len(old - new))

    def refusal(self, credentials: Credentials, names: Sequence[str] = ()) -> Refusal | None:
        """Why this caller may not act under these names, or at all."""
        vouchers: dict[str, Sequence[str]] = {}
        if self.tokens_path is not None:
            if credentials.token_hash is None:
                return Refusal(Reason.BAD_TOKEN, "this station requires a bearer token")
            if credentials.token_hash not in self._names:
                return Refusal(Reason.BAD_TOKEN, "the token is unknown, or has been revoked")
            vouchers["token"] = [self._names[credentials.token_hash]]
        if self._is_mutual:
            vouchers["certificate"] = credentials.certified
        for voucher, covered in vouchers.items():
            if (name := uncertified(names, covered)) is not None:
                holder = ", ".join(map(repr, covered[:5])) or "no name"
                text = f"the {voucher} is for {holder}, which does not cover {name[:128]!r}"
                return Refusal(Reason.NAME_NOT_CERTIFIED, text)
        return None

    def name_of(self, authorization: str | None, certified: Sequence[str] = ()) -> str | None:
        """Whose request this is, by its Authorization header and the names in its certificate.

        None if the station asks for neither. Raises Denied, which has been counted and logged.
        """
        return self._name_of(Credentials.of(authorization, certified))

    def name_of_call(self, context: Any) -> str | None:
        """As `name_of`, for a gRPC call."""
        return self._name_of(Credentials.of_call(context))

    async def intercept_service(
        self, continuation: Callable[[Any], Awaitable[Any]], handler_call_details: Any
    ) -> Any:
        call = handler_call_details
        if call.method not in OPEN_METHODS and (
            refusal := self.refusal(Credentials.of(_authorization(call.invocation_metadata)))
        ):
            denied = self._denied(refusal)

            async def abort(_: object, context: Any) -> None:
                await context.abort(denied.status, str(denied))

            # Whatever the method's kind: this one runs before any payload is read.
            return grpc.stream_stream_rpc_method_handler(abort)
        return await continuation(call)

    def _name_of(self, credentials: Credentials) -> str | None:
        if self.tokens_path is None and not self._is_mutual:
            return None
        names = [self._names.get(credentials.token_hash or ""), *credentials.certified]
        refusals = {name: self.refusal(credentials, [name]) for name in filter(None, names)}
        for name, refusal in refusals.items():
            if refusal is None:
                return name
        first = next(iter(refusals.values()), None) or self.refusal(credentials)
        raise self._denied(
            first or Refusal(Reason.NAME_NOT_CERTIFIED, "the certificate has no name")
        )

    def _denied(self, refusal: Refusal) -> Denied:
        self._rejected[refusal.reason] += 1
        self._log.warning(refusal.reason, "refused a call (%s): %s", refusal.reason, refusal.text)
        return Denied(refusal)


def _read(path: str) -> dict[str, str]:
    if not (names := read_tokens(path)):
        log.warning("%s holds no token, so every agent and client is refused", path)
    return names


def _authorization(metadata: Iterable[tuple[str, Any]] | None) -> str | None:
    return next((value for key, value in metadata or () if key == "authorization"), None)
