//! The two protobuf messages of a UnixFS file: the dag-pb node, and the data inside it.

use bytes::Bytes;
use prost::Message;

use crate::Cid;

pub(crate) const TYPE_RAW: i32 = 0;
pub(crate) const TYPE_DIRECTORY: i32 = 1;
pub(crate) const TYPE_FILE: i32 = 2;
pub(crate) const TYPE_METADATA: i32 = 3;
pub(crate) const TYPE_SYMLINK: i32 = 4;
pub(crate) const TYPE_SHARDED_DIRECTORY: i32 = 5;

#[derive(Clone, PartialEq, Message)]
struct Node {
    #[prost(bytes = "bytes", optional, tag = "1")]
    data: Option<Bytes>,
    #[prost(message, repeated, tag = "2")]
    links: Vec<Link>,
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
    bytes.extend(
        Node {
            data: Some(data.encode_to_vec().into()),
            links: Vec::new(),
        }
        .encode_to_vec(),
    );
    bytes.into()
}

/// Protobuf keys, each a field's number and its wire type.
const BYTES_1: usize = 0x0a;
const BYTES_2: usize = 0x12;
const NUMBER_3: usize = 0x18;

/// A dag-pb node's data, and its children's binary CIDs. As in Kubo, and unlike in protobuf, a
/// field that is unknown, repeated or out of place spoils the node.
pub(crate) fn decode(mut node: Bytes) -> Option<(Bytes, Vec<Bytes>)> {
    let (mut data, mut links, mut links_ended) = (None, Vec::new(), false);
    while !node.is_empty() {
        match next_field(&mut node)? {
            (BYTES_1, value) if data.is_none() => {
                (data, links_ended) = (Some(value), !links.is_empty())
            }
            (BYTES_2, link) if !links_ended => links.push(linked_cid(link)?),
            _ => return None,
        }
    }
    Some((data.unwrap_or_default(), links))
}

fn linked_cid(mut link: Bytes) -> Option<Bytes> {
    let (BYTES_1, hash) = next_field(&mut link)? else {
        return None;
    };
    let mut last = BYTES_1;
    while !link.is_empty() {
        last = Some(next_field(&mut link)?.0).filter(|&key| key > last)?;
    }
    // Kubo ignores what follows the CID.
    let mut rest = &hash[..];
    Cid::read_bytes(&mut rest).ok()?;
    Some(hash.slice(..hash.len() - rest.len()))
}

/// The key, and the value unless it is a number.
fn next_field(message: &mut Bytes) -> Option<(usize, Bytes)> {
    let key = prost::decode_length_delimiter(&mut *message).ok()?;
    let number = prost::decode_length_delimiter(&mut *message).ok()?;
    match key {
        BYTES_1 | BYTES_2 if number <= message.len() => Some((key, message.split_to(number))),
        NUMBER_3 => Some((key, Bytes::new())),
        _ => None,
    }
}
