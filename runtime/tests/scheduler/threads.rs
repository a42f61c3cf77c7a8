use std::io::{Read, Write};
use std::panic::catch_unwind;
use std::rc::Rc;
use std::sync::mpsc;
use std::task::Poll;
use std::thread;

use fiberscope_runtime::net::{TcpListener, TcpStream, UdpSocket, UnixListener, UnixStream};
use fiberscope_runtime::sync::{channel, remote_channel};
use fiberscope_runtime::task::{self, TimedOut, block_on, spawn, spawn_blocking, timeout};

use crate::MS;

#[test]
fn other_tasks_run_while_a_thread_blocks_and_its_panic_comes_back() {
    task::run(|| {
        let (open, gate) = mpsc::channel();
        spawn(move || open.send(5));
        assert_eq!(spawn_blocking(move || gate.recv()), Ok(5));
        let panic = catch_unwind(|| spawn_blocking(|| panic!("elsewhere"))).unwrap_err();
        assert_eq!(panic.downcast_ref(), Some(&"elsewhere"));
        let (_open, gate) = mpsc::channel::<()>();
        assert_eq!(timeout(MS, || spawn_blocking(move || gate.recv())), Err(TimedOut));
        let many = Vec::from_iter((0..200).map(|n| spawn(move || spawn_blocking(move || n))));
        assert_eq!(many.into_iter().map(|task| task.join().unwrap()).sum::<u32>(), 199 * 100);
    })
    .unwrap();
}

#[test]
fn what_threads_send_reaches_tasks_until_the_last_sender_has_gone() {
    let sum = task::run(|| {
        let (sender, receiver) = remote_channel().unwrap();
        for sender in std::iter::repeat_n(sender, 3) {
            thread::spawn(move || (1..=1000).try_for_each(|n| sender.send(n)));
        }
        let sum = std::cell::Cell::new(0_u64);
        let add_all = || {
            Ok::<_, ()>(std::iter::from_fn(|| receiver.recv().ok()).for_each(|n| sum.update(|sum| sum + n)))
        };
        task::group(|group| (group.spawn(add_all), add_all()).1).map(|()| sum.get())
    });
    assert_eq!(sum.unwrap(), Ok(3 * 500_500));
}

#[test]
fn a_task_that_takes_one_value_leaves_the_next_to_one_that_waits() {
    let values = task::run(|| {
        let (sender, receiver) = remote_channel().unwrap();
        let receiver = Rc::new(receiver);
        let other = receiver.clone();
        let waiter = spawn(move || other.recv());
        task::yield_now();
        (1..=2).try_for_each(|n| sender.send(n)).unwrap();
        [receiver.recv(), timeout(60_000 * MS, || waiter.join().unwrap()).unwrap()]
    });
    assert_eq!(values.unwrap(), [Ok(1), Ok(2)]);
}

#[test]
fn a_future_is_woken_by_itself_by_a_task_and_by_a_thread() {
    let polls = task::run(|| {
        let mut polls = 0;
        block_on(std::future::poll_fn(|context| {
            polls += 1;
            let waker = context.waker().clone();
            match polls {
                1 => waker.wake(),
                2 => drop(spawn(|| waker.wake())),
                3 => drop(thread::spawn(|| waker.wake())),
                _ => return Poll::Ready(polls),
            }
            Poll::Pending
        }))
    });
    assert_eq!(polls.unwrap(), 4);
}

#[test]
fn a_name_is_looked_up_while_other_tasks_run_and_also_with_no_scheduler() {
    let listener = TcpListener::bind("localhost:0").unwrap();
    task::run(move || {
        let port = listener.local_addr().unwrap().port();
        let (text, host) = (format!("localhost:{port}"), String::from("localhost"));
        let all =
            [TcpStream::connect(&text), TcpStream::connect(text.as_str()), TcpStream::connect((host, port))];
        assert!(all.iter().all(Result::is_ok), "{all:?}");
        let names = std::fs::read_dir("/proc/self/task")
            .unwrap()
            .map(|it| std::fs::read(it.unwrap().path().join("comm")));
        assert!(names.flatten().any(|name| name == b"spawn_blocking\n"));
    })
    .unwrap();
}

#[test]
fn udp_and_unix_sockets_wait_for_each_other() {
    let path = std::env::temp_dir().join(format!("fiberscope-{}.socket", std::process::id()));
    task::run(move || {
        let [server, client] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
        let (address, own, mut buffer) =
            (server.get_ref().local_addr().unwrap(), client.get_ref().local_addr().unwrap(), [0; 8]);
        spawn(move || client.send_to(b"ping", address));
        assert_eq!((server.recv_from(&mut buffer).unwrap(), &buffer[..4]), ((4, own), &b"ping"[..]));

        let listener = UnixListener::bind(&path).unwrap();
        spawn(move || listener.accept()?.0.write_all(&vec![7; 1 << 20]));
        let (mut stream, mut heard) = (UnixStream::connect(&path).unwrap(), Vec::new());
        std::fs::remove_file(&path).unwrap();
        stream.read_to_end(&mut heard).unwrap();
        assert!(heard == vec![7; 1 << 20]);
    })
    .unwrap();
}

#[test]
fn a_value_wakes_few_of_the_tasks_that_wait_and_none_is_lost_to_a_cancelled_one() {
    let reads = || {
        let io = std::fs::read_to_string("/proc/thread-self/io").unwrap();
        io.lines().find_map(|line| line.strip_prefix("syscr: ")).unwrap().parse::<u32>().unwrap()
    };
    task::run(move || {
        let ((jobs, queue), (done, results)) = (remote_channel().unwrap(), channel(1));
        let queue = Rc::new(queue);
        let workers = Vec::from_iter((0..500).map(|_| {
            let (queue, done) = (queue.clone(), done.clone());
            spawn(move || std::iter::from_fn(|| queue.recv().ok()).for_each(|job| done.send(job).unwrap()))
        }));
        task::yield_now();
        let before = reads();
        for (job, worker) in workers.iter().enumerate().take(50) {
            jobs.send(job).unwrap();
            worker.cancel();
            assert_eq!(results.recv(), Ok(job));
        }
        let each = (reads() - before) / 50;
        assert!(each < 10, "{each} reads for each value");
        drop(jobs);
        assert!(workers.into_iter().skip(50).all(|worker| worker.join().is_ok()));
    })
    .unwrap();
}

#[test]
fn an_abandoned_job_still_runs_but_keeps_no_descriptor_and_holds_up_no_lookup() {
    let eventfds = || {
        let links = std::fs::read_dir("/proc/self/fd").unwrap().flat_map(|it| std::fs::read_link(it?.path()));
        links.filter(|link| link.ends_with("anon_inode:[eventfd]")).count()
    };
    let (gate, (ran, runs)) = (std::sync::Arc::new(std::sync::RwLock::new(())), mpsc::channel());
    let (shared, closed) = (gate.clone(), gate.write().unwrap());
    task::run(move || {
        for _ in 0..600 {
            let (gate, ran) = (shared.clone(), ran.clone());
            let job = move || (drop(gate.read()), ran.send(()).unwrap());
            assert_eq!(timeout(std::time::Duration::ZERO, || spawn_blocking(job)), Err(TimedOut));
        }
        // The other tests of this process have up to 200.
        assert!(eventfds() < 300, "{} are open", eventfds());
        TcpListener::bind("localhost:0").unwrap();
    })
    .unwrap();
    drop(closed);
    assert_eq!(runs.iter().count(), 600);
}
