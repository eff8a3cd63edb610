//! The two protobuf messages of a UnixFS file: the dag-pb node, and the data inside it.

use bytes::Bytes;
use prost::Message;

use crate::Cid;

// The values of `Data::kind`.
pub(crate) const TYPE_RAW: i32 = 0;
pub(crate) const TYPE_DIRECTORY: i32 = 1;
pub(crate) const TYPE_FILE: i32 = 2;
pub(crate) const TYPE_METADATA: i32 = 3;
pub(crate) const TYPE_SYMLINK: i32 = 4;
pub(crate) const TYPE_SHARDED_DIRECTORY: i32 = 5;

/// dag-pb's `PBNode`.
#[derive(Clone, PartialEq, Message)]
struct Node {
    #[prost(bytes = "bytes", optional, tag = "1")]
    data: Option<Bytes>,
    #[prost(message, repeated, tag = "2")]
    links: Vec<Link>,
}

/// dag-pb's `PBLink`: a node's reference to a child.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Link {
    #[prost(bytes = "bytes", tag = "1")]
    pub cid: Bytes,
    #[prost(bytes = "bytes", optional, tag = "2")]
    pub name: Option<Bytes>,
    /// The size of the child's block and of all blocks below it.
    #[prost(uint64, optional, tag = "3")]
    pub total_size: Option<u64>,
}

/// What UnixFS keeps in a node's data field.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Data {
    #[prost(int32, optional, tag = "1")]
    pub kind: Option<i32>,
    #[prost(bytes = "bytes", optional, tag = "2")]
    pub content: Option<Bytes>,
    /// How many of the file's bytes are in or below this node.
    #[prost(uint64, optional, tag = "3")]
    pub file_size: Option<u64>,
    /// The `file_size` of each child.
    #[prost(uint64, repeated, packed = "false", tag = "4")]
    pub block_sizes: Vec<u64>,
}

/// dag-pb puts the links before the data, against the order of their tags.
pub(crate) fn encode(links: Vec<Link>, data: &Data) -> Bytes {
    let links_only = Node { data: None, links };
    let data_only = Node {
        data: Some(data.encode_to_vec().into()),
        links: Vec::new(),
    };
    let mut bytes = links_only.encode_to_vec();
    bytes.extend(data_only.encode_to_vec());
    bytes.into()
}

// Protobuf keys, each a field's number and its wire type.
const FIELD_1_BYTES: usize = 0x0a;
const FIELD_2_BYTES: usize = 0x12;
const FIELD_3_VARINT: usize = 0x18;

/// A dag-pb node's data, and its children's binary CIDs. As in Kubo, and unlike in protobuf, a
/// field that is unknown, repeated or out of place spoils the node.
pub(crate) fn decode(mut node: Bytes) -> Option<(Bytes, Vec<Bytes>)> {
    let mut data = None;
    let mut links = Vec::new();
    // The data may come before the links or after them, but not between two.
    let mut have_links_ended = false;
    while !node.is_empty() {
        match next_field(&mut node)? {
            (FIELD_1_BYTES, value) if data.is_none() => {
                data = Some(value);
                have_links_ended = !links.is_empty();
            }
            (FIELD_2_BYTES, link) if !have_links_ended => links.push(linked_cid(link)?),
            _ => return None,
        }
    }
    Some((data.unwrap_or_default(), links))
}

/// A link's binary CID. Its fields must come in order, each at most once.
fn linked_cid(mut link: Bytes) -> Option<Bytes> {
    let (FIELD_1_BYTES, hash) = next_field(&mut link)? else {
        return None;
    };
    let mut last_key = FIELD_1_BYTES;
    while !link.is_empty() {
        let (key, _) = next_field(&mut link)?;
        if key <= last_key {
            return None;
        }
        last_key = key;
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
        FIELD_1_BYTES | FIELD_2_BYTES if number <= message.len() => {
            Some((key, message.split_to(number)))
        }
        FIELD_3_VARINT => Some((key, Bytes::new())),
        _ => None,
    }
}
