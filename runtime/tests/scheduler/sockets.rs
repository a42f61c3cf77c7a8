use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::rc::Rc;
use std::thread;
use std::time::Duration;

use fiberscope_runtime::net::{TcpListener, TcpStream};
use fiberscope_runtime::task::{self, TimedOut, spawn};

use crate::said;

const MS: Duration = Duration::from_millis(1);

/// The paper's `copy`. It knows nothing of who handles its waits.
fn copy(input: impl Read, mut output: impl Write) -> io::Result<()> {
    BufReader::new(input).lines().try_for_each(|line| output.write_all((line? + "\n").as_bytes()))
}

fn pair() -> (TcpStream, TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    (TcpStream::connect(listener.local_addr().unwrap()).unwrap(), listener.accept().unwrap().0)
}

/// More than the kernel's buffers hold, so that every party has to wait.
fn text() -> String {
    ("x".repeat(999) + "\n").repeat(20_000)
}

#[test]
fn copy_is_asynchronous_under_the_scheduler() {
    let copied = task::run(|| {
        let ((mut source, input), (output, sink)) = (pair(), pair());
        spawn(move || source.write_all(text().as_bytes()));
        spawn(move || copy(input, output));
        io::read_to_string(sink)
    });
    assert!(copied.unwrap().unwrap() == text());
}

#[test]
fn the_same_copy_blocks_under_the_other_handler() {
    let ((source, input), (output, sink)) = task::blocking(|| (pair(), pair()));
    let (mut source, sink) = (source.into_std().unwrap(), sink.into_std().unwrap());
    thread::spawn(move || source.write_all(text().as_bytes()));
    let copied = thread::spawn(|| io::read_to_string(sink));
    task::blocking(|| copy(input, output)).unwrap();
    assert!(copied.join().unwrap().unwrap() == text());
}

#[test]
fn timeouts_work_under_both_handlers_and_leave_the_socket_usable() {
    fn check() {
        let (mut near, mut far) = pair();
        assert_eq!(task::timeout(MS, || near.read(&mut [0]).unwrap()), Err(TimedOut));
        near.set_read_timeout(Some(MS));
        assert_eq!(near.read(&mut [0]).unwrap_err().kind(), ErrorKind::TimedOut);
        near.set_write_timeout(Some(MS));
        assert_eq!(io::copy(&mut io::repeat(0), &mut near).unwrap_err().kind(), ErrorKind::TimedOut);
        near.set_read_timeout(None);
        far.write_all(b"!").unwrap();
        assert_eq!(near.read(&mut [0; 8]).unwrap(), 1);
    }
    task::run(check).unwrap();
    task::blocking(check);
}

#[test]
fn a_hang_up_that_comes_with_the_last_data_is_seen() {
    let heard = task::run(|| {
        let (near, mut far) = pair();
        spawn(move || far.write_all(b"last words"));
        io::read_to_string(near)
    });
    assert_eq!(heard.unwrap().unwrap(), "last words");
}

#[test]
fn one_task_reads_while_another_writes() {
    let echoed = task::run(|| {
        let (near, far) = pair();
        let (near, writer) = (Rc::new(near), |near: Rc<TcpStream>| {
            (&*near).write_all(text().as_bytes()).and_then(|()| near.shutdown(Shutdown::Write))
        });
        spawn(move || copy(&far, &far));
        let for_writer = near.clone();
        spawn(move || writer(for_writer));
        io::read_to_string(&*near)
    });
    assert!(echoed.unwrap().unwrap() == text());
}

#[test]
fn a_socket_that_never_has_to_wait_still_lets_others_run() {
    let said = said(|log| {
        let (mut near, _far) = pair();
        let other = log.clone();
        spawn(move || other.say("other"));
        (0..1000).for_each(|_| near.write_all(b"x").unwrap());
        log.say("writer");
    });
    assert_eq!(said, "other writer");
}

#[test]
fn a_refused_connection_is_an_error() {
    // The near end of a connection is a port of ours on which nothing listens.
    let refused = task::run(|| {
        let (near, _far) = pair();
        TcpStream::connect(near.local_addr()?)
    });
    assert_eq!(refused.unwrap().unwrap_err().kind(), ErrorKind::ConnectionRefused);
}

#[test]
fn a_scheduler_on_each_thread_shares_one_listener() {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let servers = [b"a", b"b"].map(|name| {
        let listener = listener.try_clone().unwrap();
        thread::spawn(move || {
            task::run(move || TcpListener::from_std(listener)?.accept()?.0.write_all(name)).is_ok()
        })
    });
    let ask = |_| {
        io::read_to_string(std::net::TcpStream::connect(listener.local_addr().unwrap()).unwrap()).unwrap()
    };
    let mut answers = [0, 1].map(ask);
    answers.sort();
    assert_eq!(answers, ["a", "b"]);
    assert!(servers.into_iter().all(|server| server.join().unwrap()));
}

#[test]
fn a_destructor_that_reads_during_a_timeout_gets_an_error() {
    struct ReadOnDrop(TcpStream);
    impl Drop for ReadOnDrop {
        fn drop(&mut self) {
            assert!(self.0.read(&mut [0]).is_err());
        }
    }
    fn check() {
        let (near, _far) = pair();
        assert!(task::timeout(MS, || (ReadOnDrop(near), task::sleep(Duration::MAX))).is_err());
    }
    task::run(check).unwrap();
    task::blocking(check);
}
