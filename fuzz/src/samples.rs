//! Sound inputs for each target to start from.

use std::convert::Infallible;
use std::io::Read;
use std::path::Path;

use sidelight_devnet::{Anchoring, Controller, Devnet, add_service, to_json};
use sidelight_protocol::files::write_batch;

fn read(path: impl AsRef<Path>) -> Vec<u8> {
    std::fs::read(
        Path::new(env!("CARGO_MANIFEST_DIR"))
            .join("../tests")
            .join(path),
    )
    .expect("the sample is there")
}

/// A block with an anchor in it, as the node's block file and undo file have it.
fn block_files() -> [Vec<u8>; 2] {
    let (devnet, folder) = (
        Devnet::start(Devnet::small_network()).expect("loopback"),
        tempfile::tempdir().expect("a temporary folder"),
    );
    devnet.anchor(&[Controller::new("sample").create()], &Anchoring::default());
    devnet.mine();
    // The first file is then whole, and begins with this block.
    devnet.chain().mine_empty(40);
    devnet
        .chain()
        .write_block_files(folder.path(), [0; 8])
        .expect("room");
    let (blocks, undo) = (
        read(folder.path().join("blk00000.dat")),
        read(folder.path().join("rev00000.dat")),
    );
    let last = blocks
        .windows(4)
        .rposition(|magic| magic == &blocks[..4])
        .unwrap_or(0);
    [
        blocks[last..blocks.len() - 4000].to_vec(),
        undo[..200].to_vec(),
    ]
}

/// Each kind of message that is read from a peer, and one that is skipped.
fn messages() -> Vec<Vec<u8>> {
    let block = block_files()[0][8..].to_vec();
    let inventory = [&[1, 2, 0, 0, 0][..], &[7; 32]].concat();
    let version = [&[0; 80][..], b"\x03/a/", &[0; 5]].concat();
    let message = |(command, payload): (&str, Vec<u8>)| {
        let head = format!("{command:\0<12}");
        let length = (payload.len() as u32).to_le_bytes();
        [
            b"\xfa\xbf\xb5\xda",
            head.as_bytes(),
            &length,
            &[0; 4],
            &payload,
        ]
        .concat()
    };
    let messages = [
        ("version", version),
        ("ping", vec![1; 8]),
        ("headers", [&[1], &block[..80], &[0]].concat()),
        ("inv", inventory.clone()),
        ("notfound", inventory),
        ("addr", vec![1; 31]),
        ("feefilter", vec![0; 8]),
        ("block", block),
    ]
    .map(message);
    [&messages[..], &[messages.concat()]].concat()
}

pub fn samples(target: &str) -> Vec<Vec<u8>> {
    let [created, mut updated, mut recovered, ended] = ["a", "b", "c", "d"].map(Controller::new);
    let patch =
        add_service("s", "mailto:a@b?to=c@d") + r#",{"action":"remove-services","ids":["home"]}"#;
    let requests = [
        created.create(),
        updated.update(&patch),
        recovered.recover(&add_service(
            "u",
            "urn:uuid:123e4567-e89b-12d3-a456-426614174000",
        )),
        ended.deactivate(),
    ];
    match target {
        "script" => vec![b"\x6a\x4c\x05ion:x".to_vec(), Devnet::key("sample").script()],
        "block" => vec![block_files()[0][8..].to_vec()],
        "wire" => messages(),
        "undo" => vec![block_files()[1][8..].to_vec()],
        "block-files" => vec![block_files().concat(), block_files()[1].clone()],
        "json" => vec![
            r#" {"b":[1.50,-0,1e21,true,null,{}],"\u0061":"é\n\ud83d\ude00","b":{"דּ":1E-7,"😀":"\/"}} "#.into(),
            br#"["\ud800"]"#.to_vec(),
        ],
        "batch" => {
            let mut files = Vec::new();
            let Ok(_) = write_batch(&requests, Some("bG9jaw"), |file| {
                let mut text = Vec::new();
                _ = flate2::read::GzDecoder::new(&file.bytes[..]).read_to_end(&mut text);
                files.push((file.kind, text));
                Ok::<_, Infallible>("uri".to_owned())
            });
            files.sort();
            vec![files.into_iter().map(|(_, text)| text).collect::<Vec<_>>().join(&0)]
        }
        "request" => requests.iter().map(|request| to_json(request).into()).collect(),
        "ipfs" => {
            let roots = [10, 600_000]
                .map(|size| sidelight_cas::import(&vec![7; size]).1.pop().map(|root| root.bytes().to_vec()));
            roots
                .into_iter()
                .flatten()
                .chain([read("crosscheck/recordings/upheaval/files.car")[..1500].to_vec(), "bafkqaaa".into()])
                .collect()
        }
        "did-url" => [
            "?service=home&relativeRef=%2Fa%3Fb#c\ntext/uri-list",
            "?versionTime=2024-01-01T00:00:00Z&hl=zQm#key-1\napplication/*;q=0.5",
        ]
        .map(|rest| (created.long_form() + rest).into())
        .into(),
        "archive" => read("fixtures/format-1/archive")
            .split_last_chunk::<32>()
            .map(|(body, _)| body.to_vec())
            .into_iter()
            .collect(),
        "proof" => vec![read("fixtures/format-1/proof.json")],
        _ => Vec::new(),
    }
}
