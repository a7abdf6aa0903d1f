//! gRPC reflection, so that a stock client can find the methods.

use prost_types::field_descriptor_proto::{Label, Type};
use prost_types::{
    DescriptorProto, FieldDescriptorProto, FileDescriptorProto, FileDescriptorSet,
    MethodDescriptorProto, ServiceDescriptorProto,
};
use tonic::Status;
use tower::ServiceExt;
use weavelet_wire::operator::external::service_name;

use super::{HttpRequest, HttpResponse, MAX_PROTOBUF};
use crate::node::Node;

const JSON_FILE: &str = "weaver/v1/json.proto";
const JSON_TYPE: &str = ".weaver.v1.Json";

pub(super) async fn serve(node: &Node, request: HttpRequest) -> Result<HttpResponse, Status> {
    let builder = tonic_reflection::server::Builder::configure()
        .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
        .register_file_descriptor_set(describe(node));
    let broken = |error: tonic_reflection::server::Error| Status::internal(error.to_string());
    let Ok(response) = if request.uri().path().contains(".v1alpha.") {
        builder
            .build_v1alpha()
            .map_err(broken)?
            .max_decoding_message_size(MAX_PROTOBUF)
            .oneshot(request)
            .await
    } else {
        builder
            .build_v1()
            .map_err(broken)?
            .max_decoding_message_size(MAX_PROTOBUF)
            .oneshot(request)
            .await
    };
    Ok(response)
}

fn describe(node: &Node) -> FileDescriptorSet {
    let file = |name: String, package: &str| FileDescriptorProto {
        name: Some(name),
        package: Some(package.to_owned()),
        syntax: Some("proto3".to_owned()),
        ..Default::default()
    };
    let field = FieldDescriptorProto {
        name: Some("json".to_owned()),
        json_name: Some("json".to_owned()),
        number: Some(1),
        label: Some(Label::Optional.into()),
        r#type: Some(Type::String.into()),
        ..Default::default()
    };
    let message =
        DescriptorProto { name: Some("Json".to_owned()), field: vec![field], ..Default::default() };
    let mut files = vec![FileDescriptorProto {
        message_type: vec![message],
        ..file(JSON_FILE.to_owned(), "weaver.v1")
    }];

    for offer in node.graph.offers().into_iter().filter(|offer| !offer.methods.is_empty()) {
        let full = service_name(&offer.name);
        let (package, name) = full.split_once('.').unwrap_or(("", &full));
        let methods = offer.methods.into_iter().map(|method| MethodDescriptorProto {
            server_streaming: Some(method.returns_stream),
            name: Some(method.name),
            input_type: Some(JSON_TYPE.to_owned()),
            output_type: Some(JSON_TYPE.to_owned()),
            ..Default::default()
        });
        let service = ServiceDescriptorProto {
            name: Some(name.to_owned()),
            method: methods.collect(),
            options: None,
        };
        files.push(FileDescriptorProto {
            dependency: vec![JSON_FILE.to_owned()],
            service: vec![service],
            ..file(format!("{package}/{name}.proto"), package)
        });
    }
    FileDescriptorSet { file: files }
}
