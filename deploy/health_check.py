"""Exit with 0 if the base station at HOST:PORT answers gRPC's health check with SERVING.

    python deploy/health_check.py HOST:PORT [CA CERTIFICATE KEY]

It imports nothing of the product, since an engine runs it every few seconds.
"""

import sys
from pathlib import Path

import grpc
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from grpc_health.v1.health_pb2_grpc import HealthStub

_ANSWER_S = 3
_OPTIONS = [("grpc.enable_http_proxy", 0)]


def fault(address: str, *tls_files: str) -> str | None:
    if tls_files:
        authority, certificate, key = (Path(path).read_bytes() for path in tls_files)
        credentials = grpc.ssl_channel_credentials(authority, key, certificate)
        channel = grpc.secure_channel(address, credentials, _OPTIONS)
    else:
        channel = grpc.insecure_channel(address, _OPTIONS)
    with channel:
        try:
            status = HealthStub(channel).Check(HealthCheckRequest(), timeout=_ANSWER_S).status
        except grpc.RpcError as error:
            return f"no answer from {address}: {error.details()}"
    if status != HealthCheckResponse.SERVING:
        return f"{address} is {HealthCheckResponse.ServingStatus.Name(status)}"
    return None


if __name__ == "__main__":
    sys.exit(fault(*sys.argv[1:]) if len(sys.argv) in (2, 5) else __doc__)
