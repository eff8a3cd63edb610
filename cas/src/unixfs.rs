//! The two protobuf messages of a UnixFS file: the dag-pb node, and the data inside it.

use bytes::Bytes;
use prost::Message;

pub(crate) const TYPE_RAW: i32 = 0;
pub(crate) const TYPE_DIRECTORY: i32 = 1;
pub(crate) const TYPE_FILE: i32 = 2;
pub(crate) const TYPE_SHARDED_DIRECTORY: i32 = 5;

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Node {
    #[prost(bytes = "bytes", optional, tag = "1")]
    pub data: Option<Bytes>,
    #[prost(message, repeated, tag = "2")]
    pub links: Vec<Link>,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Link {
    #[prost(bytes = "bytes", tag = "1")]
    pub cid: Bytes,
    #[prost(bytes = "bytes", optional, tag = "2")]
    pub name: Option<Bytes>,
    #[prost(uint64, optional, tag = "3")]
    pub total_size: Option<u64>,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Data {
    #[prost(int32, optional, tag = "1")]
    pub kind: Option<i32>,
    #[prost(bytes = "bytes", optional, tag = "2")]
    pub content: Option<Bytes>,
    #[prost(uint64, optional, tag = "3")]
    pub file_size: Option<u64>,
    #[prost(uint64, repeated, packed = "false", tag = "4")]
    pub block_sizes: Vec<u64>,
}

/// dag-pb puts the links before the data, against the order of their tags.
pub(crate) fn encode(links: Vec<Link>, data: &Data) -> Bytes {
    let mut bytes = Node { data: None, links }.encode_to_vec();
    bytes.extend(Node { data: Some(data.encode_to_vec().into()), links: Vec::new() }.encode_to_vec());
    bytes.into()
}
