//! Methods as ordinary gRPC, for `weaver call` and for other languages.

use futures_util::{Stream, StreamExt};
use tonic::Status;
use tonic::metadata::MetadataMap;

use crate::transport::dial::Channel;
use crate::transport::grpc::RawCodec;

/// A gRPC header `weaver-metadata-KEY` becomes the call's metadata `KEY`.
pub const METADATA_PREFIX: &str = "weaver-metadata-";

/// The key of `string json = 1`, the only field of `weaver.v1.Json`: the request and the response
/// of every method.
const FIELD: u8 = 0x0a;

/// Puts an object of arguments by name, or a result, into a message.
pub fn to_message(json: &str) -> Vec<u8> {
    let mut message = vec![FIELD];
    // A `Vec` always has room.
    let _ = prost::encode_length_delimiter(json.len(), &mut message);
    message.extend_from_slice(json.as_bytes());
    message
}

/// The JSON in a message. prost would recurse to skip unknown fields, and any crate in an app can
/// turn off its limit on that, so nothing but the one field is accepted.
pub fn from_message(message: &[u8]) -> Result<&str, &'static str> {
    let json = match message {
        [] => Some(""),
        [FIELD, rest @ ..] => {
            let mut rest = rest;
            let length = prost::decode_length_delimiter(&mut rest).ok();
            str::from_utf8(rest).ok().filter(|json| Some(json.len()) == length)
        }
        _ => None,
    };
    json.ok_or("the message is not a `weaver.v1.Json`")
}

/// The gRPC service of a component: `shop::Store.primary` is `shop.Store_primary`.
pub fn service_name(component: &str) -> String {
    component.replace(['.', '-'], "_").replace("::", ".")
}

impl Channel {
    /// Calls a method, and gives the JSON of its result, or of each item if that is a stream. For an
    /// error that the method has returned, the code is `Unknown` and the message is its JSON.
    pub async fn call(
        &self,
        component: &str,
        method: &str,
        json: &str,
        headers: MetadataMap,
    ) -> Result<impl Stream<Item = Result<String, Status>> + use<>, Status> {
        let path = format!("/{}/{method}", service_name(component));
        let path =
            path.try_into().map_err(|_| Status::unimplemented("gRPC cannot name that method"))?;
        let request =
            tonic::Request::from_parts(headers, Default::default(), to_message(json).into());
        let messages =
            self.ready().await?.server_streaming(request, path, RawCodec).await?.into_inner();
        Ok(messages
            .map(|message| from_message(&message?).map(str::to_owned).map_err(Status::internal)))
    }
}

#[cfg(test)]
mod tests {
    use prost::Message;

    use super::*;

    #[test]
    fn messages_are_those_of_protobuf() {
        for json in [String::new(), "é".repeat(200)] {
            // prost treats a `String` as a message with that one field.
            assert_eq!(from_message(&json.encode_to_vec()), Ok(&*json));
            assert_eq!(String::decode(&*to_message(&json)), Ok(json));
        }
    }

    #[test]
    fn nested_groups_and_false_lengths_are_refused() {
        for message in
            [&[0x13; 1 << 20][..], b"\x0a\x05ab", b"\x0a\x01ab", b"\x0a\x01\xff", b"\x0a"]
        {
            assert!(from_message(message).is_err());
        }
    }
}
