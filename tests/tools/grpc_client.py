"""Finds collatz's `Odd.step` by reflection and calls it: ADDRESS HOLDER_OF_THE_CERTIFICATE."""

import sys
from pathlib import Path

import grpc
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message_factory import GetMessageClass
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

address, holder = sys.argv[1:]
options = [("grpc.enable_http_proxy", 0)]
if holder:
    files = [Path("pki", name).read_bytes() for name in ("ca.pem", f"{holder}.key", f"{holder}.pem")]
    options.append(("grpc.ssl_target_name_override", "odd.weaver"))
    channel = grpc.secure_channel(address, grpc.ssl_channel_credentials(*files), options)
else:
    channel = grpc.insecure_channel(address, options)

database = ProtoReflectionDescriptorDatabase(channel)
try:
    print(*database.get_services())
except grpc.RpcError as error:
    print(error.code().name)
    sys.exit()

method = DescriptorPool(database).FindServiceByName("collatz.Odd").methods_by_name["step"]
Json = GetMessageClass(method.input_type)
step = channel.unary_unary("/collatz.Odd/step", Json.SerializeToString, Json.FromString)
for arguments in ('{"x": 7}', '{"x": 8}', '{"y": 7}'):
    try:
        print(step(Json(json=arguments), timeout=30).json)
    except grpc.RpcError as error:
        print(error.code().name, error.details())
