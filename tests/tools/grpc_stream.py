"""Reads two streams of the probe's `Feed.count` at ADDRESS: a short one, and one that is cut."""

import sys

import grpc
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message_factory import GetMessageClass
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

channel = grpc.insecure_channel(sys.argv[1], [("grpc.enable_http_proxy", 0)])
pool = DescriptorPool(ProtoReflectionDescriptorDatabase(channel))
method = pool.FindServiceByName("probe.Feed").methods_by_name["count"]
print(method.server_streaming)
Json = GetMessageClass(method.input_type)
count = channel.unary_stream("/probe.Feed/count", Json.SerializeToString, Json.FromString)
try:
    for end in (3, 10**9):
        for item in count(Json(json=f'{{"end": {end}, "millis": 50}}')):
            print(item.json)
        print("endless")
except grpc.RpcError as error:
    print(error.code().name, error.details())
