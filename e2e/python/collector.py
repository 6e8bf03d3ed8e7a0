"""An OTLP collector. It prints its address, calls the address on stdin, and prints two spans."""

import queue
from concurrent.futures import ThreadPoolExecutor

import grpc
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2, trace_service_pb2_grpc

TRACE = "0af7651916cd43dd8448eb211c80319c"
spans = queue.Queue()


class Collector(trace_service_pb2_grpc.TraceServiceServicer):
    def Export(self, request, context):
        for resource in request.resource_spans:
            for span in (span for scope in resource.scope_spans for span in scope.spans):
                spans.put(span)
        return trace_service_pb2.ExportTraceServiceResponse()


server = grpc.server(ThreadPoolExecutor(1))
trace_service_pb2_grpc.add_TraceServiceServicer_to_server(Collector(), server)
print(f"http://127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}", flush=True)
server.start()

batch = grpc.insecure_channel(input()).unary_unary("/tidecache.v1.Cache/Batch")
batch(b"")
for sampled in ("00", "01"):
    batch(b"", metadata=[("traceparent", f"00-{TRACE}-b7ad6b71692033{sampled}-{sampled}")])
for span in (spans.get(timeout=60), spans.get(timeout=60)):
    print(span.name, span.trace_id.hex() == TRACE, span.parent_span_id.hex())
