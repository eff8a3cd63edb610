//! Merkle trees of transaction ids, in wire order.

use sha2::{Digest, Sha256};

pub(crate) type Node = [u8; 32];

/// Bitcoin's double SHA-256, of the pieces joined.
pub(crate) fn sha256d(pieces: &[&[u8]]) -> Node {
    let mut hasher = Sha256::new();
    for piece in pieces {
        hasher.update(piece);
    }
    Sha256::digest(hasher.finalize()).into()
}

/// The root, and the path of each leaf in `wanted`. A list with a repeated pair has the root of a
/// shorter one, so it has none here.
pub(crate) fn root_and_paths(
    mut level: Vec<Node>,
    wanted: &[usize],
) -> Option<(Node, Vec<Vec<Node>>)> {
    let mut paths = vec![Vec::new(); wanted.len()];
    let mut depth = 0;
    while level.len() > 1 {
        let (pairs, _) = level.as_chunks::<2>();
        if pairs.iter().any(|[left, right]| left == right) {
            return None;
        }
        if level.len() % 2 == 1 {
            level.push(*level.last()?);
        }
        for (path, leaf) in paths.iter_mut().zip(wanted) {
            let sibling = (leaf >> depth) ^ 1;
            path.push(*level.get(sibling)?);
        }
        let (pairs, _) = level.as_chunks::<2>();
        level = pairs
            .iter()
            .map(|pair| sha256d(&[pair.as_flattened()]))
            .collect();
        depth += 1;
    }
    Some((*level.first()?, paths))
}

/// The root that a path leads to, unless the index is not the leaf's only possible place.
pub(crate) fn root_from_path(leaf: Node, mut index: u32, path: &[Node]) -> Option<Node> {
    let mut node = leaf;
    for sibling in path {
        let is_left = index & 1 == 0;
        // Only the last node of a level is its own sibling, and it stands on the left.
        if !is_left && *sibling == node {
            return None;
        }
        node = if is_left {
            sha256d(&[&node, sibling])
        } else {
            sha256d(&[sibling, &node])
        };
        index >>= 1;
    }
    (index == 0).then_some(node)
}
