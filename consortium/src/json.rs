//! Reads JSON within limits of size and depth.

use serde::de::DeserializeOwned;
use serde_json::Value;
use sidelight_protocol::typed;

/// The size of any of a consortium's files.
pub(crate) const MAX_FILE_BYTES: usize = 128 << 10;
const MAX_DEPTH: usize = 32;

/// Reads an object, in any encoding that an editor saves. An error is the cause in words.
pub(crate) fn read<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, String> {
    if bytes.len() > MAX_FILE_BYTES {
        return Err(too_large(MAX_FILE_BYTES));
    }
    let text = typed::saved(bytes).map_err(|error| error.to_string())?;
    let value: Value =
        serde_json::from_str(&text).map_err(|error| format!("it is not JSON: {error}"))?;
    if !value.is_object() {
        return Err("it is not a JSON object".into());
    }
    if depth(&value) > MAX_DEPTH {
        return Err(format!("it is nested more than {MAX_DEPTH} deep"));
    }
    // From the text again, so that an error has a position and a repeated name is refused.
    serde_json::from_str(&text).map_err(|error| error.to_string())
}

pub(crate) fn too_large(limit: usize) -> String {
    format!("it is larger than {} KiB", limit >> 10)
}

fn depth(value: &Value) -> usize {
    match value {
        Value::Array(items) => 1 + items.iter().map(depth).max().unwrap_or(0),
        Value::Object(members) => 1 + members.values().map(depth).max().unwrap_or(0),
        _ => 0,
    }
}

/// The items of a list, or none if it is something else.
pub(crate) fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

/// The text of a file that people may open.
pub(crate) fn pretty(value: &Value) -> Vec<u8> {
    format!("{value:#}\n").into_bytes()
}
