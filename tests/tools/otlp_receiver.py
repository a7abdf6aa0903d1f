"""Receives OTLP over mutual TLS, and prints a line of JSON for each span, log record and metric."""

import gzip
import json
import ssl
import sys
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import grpc
from opentelemetry.proto.collector.logs.v1 import logs_service_pb2
from opentelemetry.proto.collector.metrics.v1 import metrics_service_pb2
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2


def show(group, **fields):
    attributes = {a.key: a.value.string_value for a in group.resource.attributes}
    sys.stdout.write(json.dumps({"service": attributes["service.name"], **fields}) + "\n")


def traces(body):
    for group in trace_service_pb2.ExportTraceServiceRequest.FromString(body).resource_spans:
        for span in (span for scope in group.scope_spans for span in scope.spans):
            assert 0 < span.start_time_unix_nano <= span.end_time_unix_nano
            ids = {"trace": span.trace_id, "id": span.span_id, "parent": span.parent_span_id}
            show(group, span=span.name, **{key: value.hex() for key, value in ids.items()})


def logs(body):
    for group in logs_service_pb2.ExportLogsServiceRequest.FromString(body).resource_logs:
        for record in (record for scope in group.scope_logs for record in scope.log_records):
            show(group, log=record.body.string_value, trace=record.trace_id.hex())


def metrics(body):
    request = metrics_service_pb2.ExportMetricsServiceRequest.FromString(body)
    for group in request.resource_metrics:
        for metric in (metric for scope in group.scope_metrics for metric in scope.metrics):
            for point in metric.histogram.data_points:
                assert len(point.bucket_counts) == len(point.explicit_bounds) + 1
                assert sum(point.bucket_counts) == point.count
            show(group, metric=metric.name)


SIGNALS = {traces: trace_service_pb2, logs: logs_service_pb2, metrics: metrics_service_pb2}


class Http(BaseHTTPRequestHandler):
    def do_POST(self):
        assert self.headers["Content-Type"] == "application/x-protobuf"
        [take] = (take for take in SIGNALS if self.path == f"/v1/{take.__name__}")
        assert self.headers["Content-Encoding"] == "gzip"
        take(gzip.decompress(self.rfile.read(int(self.headers["Content-Length"]))))
        self.send_response(200)
        self.end_headers()


if sys.argv[1] == "grpc":
    server = grpc.server(ThreadPoolExecutor(1))
    for take, module in SIGNALS.items():
        [service] = module.DESCRIPTOR.services_by_name.values()
        export = grpc.unary_unary_rpc_method_handler(lambda body, _, take=take: take(body) or b"")
        handler = grpc.method_handlers_generic_handler(service.full_name, {"Export": export})
        server.add_generic_rpc_handlers([handler])
    key, cert, authority = (Path(name).read_bytes() for name in ("web.key", "web.pem", "ca.pem"))
    credentials = grpc.ssl_server_credentials([(key, cert)], authority, require_client_auth=True)
    port = server.add_secure_port("127.0.0.1:0", credentials)
    server.start()
    print(port, "listening")
    server.wait_for_termination()
else:
    server = HTTPServer(("127.0.0.1", 0), Http)
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile="ca.pem")
    context.load_cert_chain("web.pem", "web.key")
    context.verify_mode = ssl.CERT_REQUIRED
    server.socket = context.wrap_socket(server.socket, server_side=True)
    print(server.server_port, "listening")
    server.serve_forever()
