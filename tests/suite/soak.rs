//! A long run with forks and load, watching memory and open files.

use std::time::{Duration, Instant};

use crate::support::*;

#[test]
#[ignore = "takes an hour; `make soak` runs it"]
fn an_hour_of_forks_and_load_leaks_no_file_and_leaves_the_index_right() {
    let length = Duration::from_secs(60 * rounds("SOAK_MINUTES", 60));
    let mut world = World::new(41);
    let setup = Setup::new(&world.devnet).with("ipfs.max_retry_after", "5s").with("bitcoin.poll_interval", "100ms");
    let (node, start) = (setup.start(), Instant::now());
    let (mut consumer, mut samples, mut requests) = (Folded::default(), Vec::new(), 0);
    while start.elapsed() < length {
        world.step();
        // A new client each time, so that connections come and go.
        let (client, _abandoned) = (Client::new(&node.url), crate::feed::open_stream(&node, consumer.seq));
        let did = world.owners[world.random.usize(..world.owners.len())].did();
        let costly = [
            format!("/identifiers/{did}?versionTime=2024-06-01T00:00:00Z"),
            format!("/dids/{did}/operations"),
            "/anchors".into(),
            "/metrics".into(),
        ];
        for path in
            world.owners.iter().cycle().take(96).map(|owner| format!("/identifiers/{}", owner.did())).chain(costly)
        {
            assert!([200, 404, 410].contains(&client.get(&path).status));
            requests += 1;
        }
        consumer.follow(&node);
        if start.elapsed() >= length * (samples.len() as u32 + 1) / 12 {
            let files = std::fs::read_dir(format!("/proc/{}/fd", node.child.id())).unwrap().count();
            samples.push(files);
            let metrics = client.get("/metrics").text().to_owned();
            let [buffers, cache] = ["buffer", "cache"].map(|part| {
                let name = format!("sidelight_store_{part}_bytes ");
                metrics.lines().find_map(|line| line.strip_prefix(&name)).unwrap().parse::<u64>().unwrap() >> 20
            });
            eprintln!(
                "minute {:>3}: {} MiB (write buffers {buffers}, cache {cache}), {files} open files, {} events",
                start.elapsed().as_secs() / 60,
                node.memory("VmRSS") >> 10,
                consumer.seq
            );
        }
        std::thread::sleep(Duration::from_millis(400));
    }
    assert!(samples.iter().all(|files| *files <= 2 * samples[0] + 50), "open files: {samples:?}");
    world.settle(&node);
    consumer.follow(&node);
    assert_eq!(consumer.states, node.states());
    setup.cli(&["verify"]).ok();
    eprintln!(
        "{requests} requests, {} forks, {} blocks",
        node.events(0, "&type=fork").len(),
        world.devnet.chain().height()
    );
}
