//! Methods as ordinary gRPC, for `weaver call` and for other languages.

use prost::Message;
use tonic::Status;
use tonic::metadata::MetadataMap;

use crate::dial::Channel;

/// A gRPC header `weaver-metadata-KEY` becomes the call's metadata `KEY`.
pub const METADATA_PREFIX: &str = "weaver-metadata-";

/// `weaver.v1.Json`: the request and the response of every method.
#[derive(Clone, PartialEq, Message)]
pub struct Json {
    /// An object of arguments by name, or the result.
    #[prost(string, tag = "1")]
    pub json: String,
}

/// The gRPC service of a component: `shop::Store.primary` is `shop.Store_primary`.
pub fn service_name(component: &str) -> String {
    component.replace(['.', '-'], "_").replace("::", ".")
}

impl Channel {
    /// Calls a method. If that returns an error, the code is `Unknown` and the message is its JSON.
    pub async fn call(
        &self,
        component: &str,
        method: &str,
        json: String,
        headers: MetadataMap,
    ) -> Result<String, Status> {
        let path = format!("/{}/{method}", service_name(component));
        let path =
            path.try_into().map_err(|_| Status::unimplemented("gRPC cannot name that method"))?;
        let response = self.unary(path, Json { json }.encode_to_vec(), headers).await?;
        Json::decode(response)
            .map(|message| message.json)
            .map_err(|error| Status::internal(error.to_string()))
    }
}
