//! A long run with forks and load, which reports memory and open files as it goes.

use std::time::{Duration, Instant};

use sidelight_protocol::{Hash, Request};

use crate::support::*;

/// DIDs that are there from the start. Their states exceed the block cache, so the load fills it at
/// once. Otherwise its slow filling could not be told from a leak.
const CROWD: usize = 120_000;
/// The first owners stay for the whole run, so that their histories grow long. The rest make way
/// for new DIDs.
const LIFELONG: usize = 8;
/// The world withholds files faster than it publishes them. Without this limit the load itself
/// would grow all hour.
const WITHHELD: usize = 200;
const PERIODS: u32 = 12;
/// Between two steps of the world.
const PAUSE: Duration = Duration::from_millis(200);

struct Sample {
    resident_kib: u64,
    files: u64,
}

fn crowd(devnet: &Devnet) -> Vec<String> {
    let create = |at: usize| {
        let commitments = ["update", "recovery"].map(|chain| Hash::of(format!("{at} {chain}")));
        Controller::creating(None, &Controller::first_patch(&at.to_string()), commitments)
    };
    let creates: Vec<Request> = (0..CROWD).map(create).collect();
    let lock = devnet.chain().lock(
        &Devnet::key("crowd"),
        devnet.network.lock_duration,
        2_000_000_000,
    );
    for batch in creates.chunks(10_000) {
        devnet.mine();
        devnet.anchor(
            batch,
            &Anchoring {
                writer: Some("crowd"),
                fee: Some(100_000),
                lock: Some(&lock),
                withhold: None,
            },
        );
    }
    // Out of the reach of forks.
    (0..100).for_each(|_| devnet.mine());
    creates
        .iter()
        .map(|create| format!("did:ion:{}", create.suffix()))
        .collect()
}

/// Returns how many requests it made. Each round is a new client, so that connections come and go.
fn load(world: &mut World, crowd: &[String], node: &Running, seq: u64) -> usize {
    let (client, _abandoned) = (Client::new(&node.url), crate::feed::open_stream(node, seq));
    let did = world.owners[world.random.usize(..world.owners.len())].did();
    let quiet = (0..72).map(|_| {
        (
            format!("/identifiers/{}", crowd[world.random.usize(..CROWD)]),
            &[200][..],
        )
    });
    let changing = world
        .owners
        .iter()
        .map(|owner| format!("/identifiers/{}", owner.did()))
        .chain([
            format!("/identifiers/{did}?versionTime=2024-06-01T00:00:00Z"),
            format!("/dids/{did}/operations"),
        ]);
    let general = ["/anchors", "/metrics"].map(|path| (path.to_owned(), &[200][..]));
    let requests: Vec<_> = quiet
        .chain(changing.map(|path| (path, &[200, 404, 410][..])))
        .chain(general)
        .collect();
    for (path, expected) in &requests {
        let answer = client.get(path);
        assert!(
            expected.contains(&answer.status),
            "{path}: {} {}",
            answer.status,
            answer.text()
        );
    }
    requests.len()
}

/// The least, the median and the most.
fn spread(samples: &[Sample], of: impl Fn(&Sample) -> u64) -> [u64; 3] {
    let mut values: Vec<_> = samples.iter().map(of).collect();
    values.sort_unstable();
    [0, values.len() / 2, values.len() - 1].map(|at| values[at])
}

fn report(minute: u64, samples: &[Sample], node: &Running) {
    let metrics = node.get("/metrics");
    let [disk, buffers, cache, filters] = ["", "buffer_", "cache_", "filter_"].map(|part| {
        let name = format!("sidelight_store_{part}bytes ");
        metrics
            .text()
            .lines()
            .find_map(|line| line.strip_prefix(&name))
            .unwrap()
            .parse::<u64>()
            .unwrap()
            >> 20
    });
    let memory = spread(samples, |sample| sample.resident_kib >> 10);
    let files = spread(samples, |sample| sample.files);
    eprintln!(
        "minute {minute:>3}: {memory:?} MiB, {files:?} files; buffers {buffers}, cache {cache}, filters {filters}, disk {disk} MiB"
    );
}

/// One of the nodes, with what has been seen of it.
struct Subject {
    name: &'static str,
    node: Running,
    setup: Setup,
    consumer: Folded,
    samples: Vec<Sample>,
    open_files: Vec<u64>,
}

impl Subject {
    fn start(name: &'static str, setup: Setup) -> Subject {
        let setup = setup.with("ipfs.max_retry_after", "5s");
        // In a process of its own, since a leak could hide in the memory that a first sync leaves
        // free.
        setup.cli(&["sync"]).ok();
        let (node, mut consumer) = (setup.start(), Folded::default());
        consumer.follow(&node);
        Subject {
            name,
            node,
            setup,
            consumer,
            samples: Vec::new(),
            open_files: Vec::new(),
        }
    }

    fn sample(&mut self) {
        self.consumer.follow(&self.node);
        let files = std::fs::read_dir(format!("/proc/{}/fd", self.node.child.id()))
            .unwrap()
            .count() as u64;
        self.samples.push(Sample {
            resident_kib: self.node.memory("VmRSS"),
            files,
        });
    }

    fn end_period(&mut self, minute: u64) {
        let samples = std::mem::take(&mut self.samples);
        eprint!("{:<8} ", self.name);
        report(minute, &samples, &self.node);
        self.open_files
            .push(spread(&samples, |sample| sample.files)[1]);
    }
}

#[test]
#[ignore = "takes an hour; `make soak` runs it"]
fn an_hour_of_forks_and_load_leaks_no_file_and_leaves_the_index_right() {
    let length = Duration::from_secs(60 * rounds("SOAK_MINUTES", 60));
    let mut world = World::new(41);
    let crowd = crowd(&world.devnet);
    world.devnet.chain().funds_from_afar = true;
    let peers = [(); 2].map(|()| world.devnet.peer().unwrap());
    let server = world.devnet.electrum().unwrap();
    let on_core = Subject::start("Core", Setup::new(&world.devnet));
    let on_peers = Subject::start(
        "peers",
        Setup::new(&world.devnet).on_peers(&peers.each_ref(), &[&server]),
    );
    let follower = Subject::start(
        "follower",
        Setup::new(&world.devnet).following(&[&on_peers.node.url()]),
    );
    let (mut subjects, mut requests) = ([on_core, on_peers, follower], 0);

    eprintln!("resident memory and open files: [least, median, most] of each period");
    let start = Instant::now();
    for period in 1..=PERIODS {
        while subjects[0].samples.is_empty() || start.elapsed() < length * period / PERIODS {
            world.step();
            world.outgrow_forks();
            world.publish_all_but(WITHHELD);
            if world.random.u32(..4) == 0 {
                let at = world.random.usize(LIFELONG..world.owners.len());
                world.replace_owner(at);
            }
            for subject in &mut subjects {
                requests += load(&mut world, &crowd, &subject.node, subject.consumer.seq);
                subject.sample();
            }
            std::thread::sleep(PAUSE);
        }
        subjects
            .iter_mut()
            .for_each(|subject| subject.end_period(start.elapsed().as_secs() / 60));
    }

    eprintln!(
        "{requests} requests, {} blocks",
        world.devnet.chain().height()
    );
    let mut states = Vec::new();
    for Subject {
        name,
        node,
        setup,
        consumer,
        open_files,
        ..
    } in &mut subjects
    {
        world.settle(node);
        consumer.follow(node);
        eprintln!(
            "{name}: {} forks, {} events",
            node.events(0, "&type=fork").len(),
            consumer.seq
        );
        assert!(
            open_files
                .iter()
                .all(|count| *count <= 2 * open_files[0] + 50),
            "{name}: {open_files:?}"
        );
        assert!(consumer.states == node.states(), "{name}");
        setup.cli(&["verify"]).ok();
        states.push(&consumer.states);
    }
    assert!(
        states.iter().all(|own| *own == states[0]),
        "the sources give different states"
    );
}
