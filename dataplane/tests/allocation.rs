//! Established connections cost no heap allocation, at either end of a real link.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use enoline_dataplane::dpdk::Device;
use enoline_dataplane::{Config, Engine};
use enoline_protocol::stack::{Event, Options, Socket};

/// Requests of one segment and of many, each on its own connection.
const SIZES: [usize; 3] = [64, 1000, 12_000];
const ROUND_TRIPS: usize = 300;
/// Queues grow at first, and again after a pause on a busy machine has shrunk them. A path that
/// allocated for its packets would do so in every window.
const WINDOWS: usize = 20;
const PATIENCE: Duration = Duration::from_secs(120);

#[test]
fn steady_encrypted_traffic_allocates_nothing() {
    let directory = tempfile::tempdir().unwrap();
    let link = directory.path().join("link");
    let server = Config::new(Device::Vhost(link.clone()), "10.0.0.1/24".parse().unwrap());
    let client = Config::new(Device::VirtioUser(link), "10.0.0.2/24".parse().unwrap());
    let finished = [AtomicBool::new(false), AtomicBool::new(false)];
    let quietest = thread::scope(|scope| {
        let ends = [(&server, 0), (&client, 1)].map(|(config, side)| {
            let finished = &finished;
            scope.spawn(move || {
                let mut end = End::start(config, side == 1);
                let window = |_| allocation_counter::measure(|| end.echo_window()).count_total;
                let quietest = (0..WINDOWS).map(window).min();
                finished[side].store(true, Ordering::Release);
                while !finished[1 - side].load(Ordering::Acquire) {
                    end.turn();
                }
                quietest
            })
        });
        ends.map(|end| end.join().unwrap())
    });
    assert_eq!(quietest, [Some(0); 2]);
}

/// One end, which sends back all that it receives.
struct End {
    engine: Engine,
    connected: usize,
    echoed: usize,
    deadline: Instant,
}

impl End {
    fn start(config: &Config, connects: bool) -> Self {
        let mut engine = Engine::start(config).unwrap();
        engine.listen(7, &Options::new()).unwrap();
        for _ in SIZES.iter().filter(|_| connects) {
            let peer = "10.0.0.1:7".parse().unwrap();
            engine.connect(peer, &Options::new()).unwrap();
        }
        Self {
            engine,
            connected: 0,
            echoed: 0,
            deadline: Instant::now() + PATIENCE,
        }
    }

    fn echo_window(&mut self) {
        let goal = self.echoed + ROUND_TRIPS * SIZES.iter().sum::<usize>();
        while self.echoed < goal {
            self.turn();
        }
    }

    fn turn(&mut self) {
        assert!(Instant::now() < self.deadline, "the traffic stalled");
        self.engine.wait();
        while let Some(event) = self.engine.next_event() {
            match event {
                Event::Acceptable(listener) => while self.engine.accept(listener).is_some() {},
                Event::Connected(socket) => {
                    self.engine.session(socket).expect("it is encrypted");
                    let size = SIZES[self.connected];
                    let written = self.engine.write_with(socket, size, |out| out.fill(1));
                    assert_eq!(written, Ok(size));
                    self.connected += 1;
                }
                Event::Readable(socket) | Event::Writable(socket) => self.echo(socket),
                _ => {}
            }
        }
    }

    fn echo(&mut self, socket: Socket) {
        let mut bytes = [0; 2048];
        while let Ok(run @ [_, ..]) = self.engine.peek(socket) {
            let len = run.len().min(bytes.len());
            bytes[..len].copy_from_slice(&run[..len]);
            let Ok(written) = self.engine.write(socket, &bytes[..len]) else {
                return;
            };
            self.echoed += self.engine.read_with(socket, written, |_| {}).unwrap();
        }
    }
}
