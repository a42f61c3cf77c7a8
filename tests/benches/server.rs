//! The `server` fixture under wrk, beside tokio and Go, and the memory of `parked`. Run it with `tests/bench`.

use std::io;
use std::process::Command;
use std::time::Duration;

use fiberscope_fixtures::http::Connection;
use fiberscope_tests::{Build, Running, fixture, is_picked, median, peer, pin_to, succeed};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};
use tokio::time::timeout;

const ROUNDS: usize = 15;
const AS_TOKIO_SERVER: &str = "--be-the-tokio-server";

fn main() -> io::Result<()> {
    if std::env::args().any(|argument| argument == AS_TOKIO_SERVER) {
        return tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(listen());
    }
    if is_picked("parked") {
        memory();
    }
    if is_picked("server") {
        servers()?;
    }
    Ok(())
}

fn memory() {
    const COUNT: u64 = 1_000_000;
    let parked = Running::ready(&mut fixture(Build::Release, "parked", &COUNT.to_string()));
    println!("\n| `parked {COUNT}` | Resident | Page tables | For each fiber |\n|---|--:|--:|--:|");
    let report = |state: &str| {
        let [resident, tables] = ["VmRSS", "VmPTE"].map(|key| parked.status(key)[0].parse::<u64>().unwrap());
        let each = (resident + tables) as f64 / COUNT as f64;
        println!("| {state} | {} MiB | {} MiB | {each:.2} KiB |", resident >> 10, tables >> 10);
    };
    report("Suspended");
    parked.signal(nix::libc::SIGUSR1);
    report(&parked.line().replace('f', "F"));
}

fn servers() -> io::Result<()> {
    let (mut tokio, mut go) = (Command::new(std::env::current_exe()?), Command::new(peer("go_server")));
    tokio.arg(AS_TOKIO_SERVER);
    go.env("GOMAXPROCS", "1");
    let mut servers = [("Ours", fixture(Build::Release, "server", "0")), ("tokio", tokio), ("Go", go)];
    // Each round starts with the next server, so that none always follows the same other.
    let round = |round: usize| {
        let mut loads = [0, 1, 2].map(|turn| load(&mut servers[(round + turn) % 3].1));
        loads.rotate_right(round % 3);
        loads
    };
    let rounds: Vec<[Load; 3]> = (0..ROUNDS).map(round).collect();

    println!(
        "\n| Server | Requests a second | Ours to its | p99 | Ours to its | Processor time for each | Ours to its |"
    );
    println!("|---|--:|--:|--:|--:|--:|--:|");
    for (index, (name, _)) in servers.iter().enumerate() {
        let columns = |figure: fn(&Load) -> f64| {
            let ratio = median(rounds.iter().map(|round| figure(&round[0]) / figure(&round[index])));
            (median(rounds.iter().map(|round| figure(&round[index]))), ratio)
        };
        let [(rate, a), (p99, b), (time, c)] =
            [|load: &Load| load.rate, |load: &Load| load.p99_ms, |load: &Load| load.busy_us].map(columns);
        println!("| {name} | {rate:.0} | {a:.2} | {p99:.1} ms | {b:.2} | {time:.1} µs | {c:.2} |");
    }
    Ok(())
}

struct Load {
    rate: f64,
    p99_ms: f64,
    busy_us: f64,
}

/// The server gets one processor, and wrk another.
fn load(server: &mut Command) -> Load {
    pin_to(0);
    let server = Running::start(server);
    let url = format!("http://{}/", server.line().trim_start_matches("ready "));
    pin_to(1);
    let wrk = |seconds: &str| {
        succeed(Command::new("wrk").args(["-t1", "-c1000", "--latency", "-d", seconds, &url]))
    };
    wrk("1");
    let before = server.processor_time();
    let report = wrk("3");
    let busy = (server.processor_time() - before).as_secs_f64();
    assert!(!report.contains("Socket errors") && !report.contains("Non-2xx"), "{report}");

    let after = |label: &str| report.split_once(label).unwrap().1.split_whitespace().next().unwrap();
    let (p99, unit) = after(" 99% ").split_at(after(" 99% ").find(char::is_alphabetic).unwrap());
    let unit_ms =
        [("us", 1e-3), ("ms", 1.0), ("s", 1e3)].into_iter().find(|&(name, _)| name == unit).unwrap().1;
    let requests: f64 =
        report.split_once(" requests in").unwrap().0.rsplit(' ').next().unwrap().parse().unwrap();
    Load {
        rate: after("Requests/sec:").parse().unwrap(),
        p99_ms: p99.parse::<f64>().unwrap() * unit_ms,
        busy_us: busy * 1e6 / requests,
    }
}

async fn listen() -> io::Result<()> {
    let socket = TcpSocket::new_v4()?;
    socket.bind(([127, 0, 0, 1], 0).into())?;
    let listener = socket.listen(4096)?;
    println!("ready {}", listener.local_addr()?);
    loop {
        tokio::spawn(serve(listener.accept().await?.0));
    }
}

async fn serve(mut stream: TcpStream) -> io::Result<()> {
    const IDLE: Duration = Duration::from_secs(60);
    stream.set_nodelay(true)?;
    let mut connection = Connection::default();
    loop {
        let len = timeout(IDLE, stream.read(connection.space())).await??;
        let reply = connection.received(len);
        timeout(IDLE, stream.write_all(reply.bytes)).await??;
        if len == 0 || reply.close {
            return Ok(());
        }
    }
}
