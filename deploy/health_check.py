"""Exit with 0 if the base station at HOST:PORT is ready for agents, by gRPC's health check.

    python deploy/health_check.py [--liveness] HOST:PORT [CA CERTIFICATE KEY]

With --liveness it need only answer, with or without workers.
It imports nothing of the product, since an engine runs it every few seconds.
"""

import sys
from pathlib import Path

import grpc
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from grpc_health.v1.health_pb2_grpc import HealthStub

_ANSWER_S = 3
_OPTIONS = [("grpc.enable_http_proxy", 0)]


def fault(service: str, address: str, *tls_files: str) -> str | None:
    if tls_files:
        authority, certificate, key = (Path(path).read_bytes() for path in tls_files)
        credentials = grpc.ssl_channel_credentials(authority, key, certificate)
        channel = grpc.secure_channel(address, credentials, _OPTIONS)
    else:
        channel = grpc.insecure_channel(address, _OPTIONS)
    with channel:
        try:
            request = HealthCheckRequest(service=service)
            status = HealthStub(channel).Check(request, timeout=_ANSWER_S).status
        except grpc.RpcError as error:
            return f"no answer from {address}: {error.details()}"
    if status != HealthCheckResponse.SERVING:
        return f"{address} is {HealthCheckResponse.ServingStatus.Name(status)}"
    return None


if __name__ == "__main__":
    arguments = [each for each in sys.argv[1:] if each != "--liveness"]
    service = "liveness" if "--liveness" in sys.argv else ""
    sys.exit(fault(service, *arguments) if len(arguments) in (1, 4) else __doc__)
