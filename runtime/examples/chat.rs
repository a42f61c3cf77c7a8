//! A chat server: `cargo run --example chat --features scheduler 4000`, and then `nc localhost 4000` a few times.
//! A line on its own input makes it say goodbye to everyone and end.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Write};
use std::net::SocketAddr;
use std::time::Duration;

use fiberscope_runtime::net::{TcpListener, TcpStream};
use fiberscope_runtime::sync::{self, Mutex, RemoteReceiver, Semaphore, Sender};
use fiberscope_runtime::task;

const MAX_GUESTS: usize = 1000;
/// A guest who falls this many lines behind misses the rest.
const BACKLOG: usize = 64;

#[derive(Default)]
struct Room(RefCell<BTreeMap<SocketAddr, Sender<String>>>);

impl Room {
    fn say(&self, line: &str) {
        self.0.borrow().values().for_each(|outbox| drop(outbox.try_send(format!("{line}\n"))));
    }

    fn visit(&self, stream: &TcpStream, guest: SocketAddr, number: u64) -> io::Result<()> {
        let (outbox, lines) = sync::channel(BACKLOG);
        self.0.borrow_mut().insert(guest, outbox);
        self.say(&format!("{number} is here"));
        let listen = || {
            BufReader::new(stream)
                .lines()
                .try_for_each(|line| line.map(|line| self.say(&format!("{number}: {line}"))))
        };
        let tell = || { lines }.try_for_each(|line| { stream }.write_all(line.as_bytes()));
        let leave = || {
            self.0.borrow_mut().remove(&guest);
            let _ = task::timeout(Duration::from_secs(1), || { stream }.write_all(b"goodbye\n"));
        };
        task::finally(|| task::race(listen, tell), leave)
    }
}

/// Until something comes from `stop`.
fn serve(listener: &TcpListener, stop: &RemoteReceiver<()>) -> io::Result<()> {
    let (room, seats, visits) = (&Room::default(), Semaphore::new(MAX_GUESTS), &Mutex::new(0));
    let accept = || {
        task::group(|guests| {
            loop {
                let (seat, (stream, guest)) = (seats.acquire(), listener.accept()?);
                guests.spawn(move || {
                    let number = visits.lock(|visits| {
                        *visits += 1;
                        *visits
                    });
                    // One guest's broken connection is no reason to end the others'.
                    drop((room.visit(&stream, guest, number), seat));
                    Ok(())
                });
            }
        })
    };
    task::race(accept, || stop.recv().map_err(io::Error::other))
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let port: u16 = std::env::args().nth(1).map_or(Ok(4000), |port| port.parse())?;
    let (ask_to_stop, stop) = sync::remote_channel()?;
    std::thread::spawn(move || io::stdin().lines().next().map(|_| ask_to_stop.send(())));
    let listener = TcpListener::bind(("localhost", port))?;
    Ok(task::run(move || serve(&listener, &stop))??)
}

#[test]
fn guests_hear_each_other_and_then_a_goodbye() {
    let (listener, (ask_to_stop, stop)) =
        (TcpListener::bind("127.0.0.1:0").unwrap(), sync::remote_channel().unwrap());
    let address = listener.local_addr().unwrap();
    let guests = std::thread::spawn(move || {
        let join = || BufReader::new(std::net::TcpStream::connect(address).unwrap());
        let hear = |guest: &mut BufReader<_>| guest.lines().next().unwrap().unwrap();
        let mut first = join();
        assert_eq!(hear(&mut first), "1 is here");
        let mut second = join();
        second.get_mut().write_all(b"hello\n").unwrap();
        for guest in [&mut first, &mut second] {
            assert_eq!([hear(guest), hear(guest)], ["2 is here", "2: hello"]);
        }
        ask_to_stop.send(()).unwrap();
        [first, second].map(|guest| io::read_to_string(guest).unwrap())
    });
    task::run(move || serve(&listener, &stop)).unwrap().unwrap();
    assert_eq!(guests.join().unwrap(), ["goodbye\n"; 2]);
}
