//! What a dishonest node does: it changes its archive, or serves it badly.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;

use serde::{Deserialize, Serialize};
use sidelight_ledger::{Evidence, Inclusion, ScriptOutput};
use sidelight_protocol::{AnchorNumber, sha256};

use super::Client;

/// The signature and the format number.
const OPENING: usize = 22;
const BLOCK: u8 = 0;
const BATCH: u8 = 2;
const PARENTS: u8 = 5;

#[derive(Serialize, Deserialize)]
pub struct StatedBlock {
    header: Vec<u8>,
    pub coinbase_value: u64,
    transactions: u32,
    pub marked: Vec<Evidence>,
    pub locks: Vec<Inclusion>,
    pub outputs: Vec<ScriptOutput>,
}

/// A whole archive from block 1, with each block as `change` leaves it, and a right checksum.
pub fn forged(
    archive: &[u8],
    with_parents: bool,
    change: impl Fn(u32, &mut StatedBlock),
) -> Vec<u8> {
    let (mut out, mut rest) = (
        archive[..OPENING].to_vec(),
        &archive[OPENING..archive.len() - 32],
    );
    let (mut height, mut kept) = (0, Vec::new());
    while let Some((length, after)) = rest.split_first_chunk::<4>() {
        let (record, after) = after.split_at(u32::from_be_bytes(*length) as usize);
        rest = after;
        let mut record = record.to_vec();
        match record[0] {
            _ if out.len() == OPENING => {}
            BLOCK => {
                height += 1;
                let mut block: StatedBlock = postcard::from_bytes(&record[1..]).unwrap();
                change(height, &mut block);
                kept = block.marked.iter().map(|one| one.inclusion.index).collect();
                record = postcard::to_extend(&block, vec![BLOCK]).unwrap();
            }
            BATCH => {
                let (number, _) = postcard::take_from_bytes::<AnchorNumber>(&record[1..]).unwrap();
                if !kept.contains(&((number.0 % 1_000_000) as u32)) {
                    continue;
                }
            }
            PARENTS if !with_parents => continue,
            _ => {}
        }
        out.extend((record.len() as u32).to_be_bytes());
        out.extend(record);
    }
    let checksum = sha256(&out);
    [out, checksum.to_vec()].concat()
}

/// The URL of a server that answers as `node` does, except that `send` writes the body of each
/// archive. It is given the true one.
pub fn spoiled_archives(
    node: &Client,
    send: fn(&mut TcpStream, Vec<u8>) -> io::Result<()>,
) -> String {
    stand_in(node, |path| Some(path.to_owned()), send)
}

/// The same with true archives, for the path that `rewrite` gives. With none, it hangs up.
pub fn relayed(
    node: &Client,
    rewrite: impl Fn(&str) -> Option<String> + Send + Sync + 'static,
) -> String {
    stand_in(node, rewrite, |out, archive| out.write_all(&archive))
}

fn stand_in(
    node: &Client,
    rewrite: impl Fn(&str) -> Option<String> + Send + Sync + 'static,
    send: fn(&mut TcpStream, Vec<u8>) -> io::Result<()>,
) -> String {
    let rewrite = Arc::new(rewrite);
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let upstream = format!("http://{}", node.address());
    thread::spawn(move || {
        for mut client in listener.incoming().flatten() {
            let (node, rewrite) = (Client::new(&upstream), rewrite.clone());
            thread::spawn(move || {
                let lines = BufReader::new(&client).lines().map_while(Result::ok);
                let head: Vec<String> = lines.take_while(|line| !line.is_empty()).collect();
                let path = &rewrite(head.first()?.split(' ').nth(1)?)?;
                let answer = node.try_send("GET", path, &[], "").ok()?;
                write!(
                    client,
                    "HTTP/1.1 {} X\r\nConnection: close\r\n\r\n",
                    answer.status
                )
                .ok()?;
                if path.starts_with("/archive") {
                    send(&mut client, answer.bytes).ok()
                } else {
                    client.write_all(&answer.bytes).ok()
                }
            });
        }
    });
    url
}
