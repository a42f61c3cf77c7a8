//! However a program was linked, and wherever its debug information is.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::Command;

use fiberscope_tests::*;

/// `threads.c` with symbols, lines and an inlined call.
#[track_caller]
fn assert_named(text: &str) {
    let inlined =
        format!("threads.c:{} (inlined)", line_with("fixtures/c/threads.c", "line of the inlined call"));
    assert_in_order(text, &["block", "inlined_call", &inlined, "plain"]);
    assert_in_order(text, &["recurse", "(100 times)", "deep"]);
    assert_in_order(text, &["block", "realigned"]);
}

fn dump_of(program: &Path) -> String {
    dump(&Running::asleep(&mut Command::new(program)), &[])
}

fn run_in(folder: &Path, script: &str) {
    succeed(Command::new("sh").current_dir(folder).args(["-ec", script]));
}

fn source() -> PathBuf {
    repository().join("fixtures/c/threads.c")
}

#[test]
#[ignore = "needs lld, mold and clang"]
fn every_linker_and_form_of_dwarf_gives_whole_named_stacks() {
    for (compiler, flags) in [
        ("cc", &["-g", "-no-pie", "-fuse-ld=bfd"][..]),
        ("cc", &["-gdwarf-4", "-pie", "-fuse-ld=lld"]),
        ("cc", &["-gdwarf-5", "-fuse-ld=mold"]),
        ("cc", &["-g", "-static-pie"]),
        ("cc", &["-g", "-gz=zlib", "-fno-asynchronous-unwind-tables"]),
        ("cc", &["-g", "-fuse-ld=mold", "-Wl,--compress-debug-sections=zstd"]),
        ("clang", &["-gdwarf-5", "-fuse-ld=lld", "-Wl,--build-id=none"]),
    ] {
        let folder = tempfile::tempdir().unwrap();
        let text = dump_of(&compile_with(compiler, folder.path(), "threads.c", flags));
        assert_named(&text);
        assert!(!text.contains("[truncated]") && !text.contains("[guessed"), "{flags:?} {text}");
    }
}

#[test]
#[ignore = "needs lld and mold"]
fn a_sample_in_the_plt_has_its_name_and_its_caller() {
    assert_plt_is_whole(|target| record(target, 0.3));
}

#[test]
#[ignore = "needs lld, mold and BPF"]
fn as_root_bpf_samples_in_the_plt_do_too() {
    assert_plt_is_whole(|target| record_in_kernel(target, 0.3, &[]));
}

fn assert_plt_is_whole(record: impl Fn(&Running) -> Folded) {
    for flags in [
        &["-fuse-ld=bfd"][..],
        &["-fuse-ld=bfd", "-static"],
        &["-fuse-ld=lld", "-fno-omit-frame-pointer"],
        &["-fuse-ld=lld", "-static"],
        &["-fuse-ld=mold"],
    ] {
        let folder = tempfile::tempdir().unwrap();
        let target = Running::ready(&mut Command::new(compile(folder.path(), "plt.c", flags)));
        wait_until("a sample falls in the stub", || {
            let profile = record(&target);
            assert_eq!(profile.share(&["_start", "main"]), 1.0, "{flags:?} {profile:?}");
            assert_eq!(profile.share(&["[guessed]"]), 0.0, "{flags:?} {profile:?}");
            // `strlen@plt`, or what the linker calls it.
            let is_stub = |name: &str| name.starts_with("strlen") && name.ends_with("plt");
            profile.count(|stack| matches!(stack, [.., caller, stub] if caller == "main" && is_stub(stub)))
                > 0
        });
    }
}

#[test]
#[ignore = "needs musl"]
fn musl_programs_show_their_own_frames() {
    for flags in [&["-g"][..], &["-g", "-static"]] {
        let folder = tempfile::tempdir().unwrap();
        let text = dump_of(&compile_with("musl-gcc", folder.path(), "threads.c", flags));
        assert_named(&text);
        assert_in_order(&text, &["on_signal", "signalled"]);
    }
}

#[test]
#[ignore = "needs dwz and llvm-dwp"]
fn debug_information_is_found_wherever_it_was_moved() {
    const SPLIT: &str = "objcopy --only-keep-debug threads t.debug; strip threads";
    for script in [
        format!("$CC -g; {SPLIT}; objcopy --add-gnu-debuglink=t.debug threads"),
        format!("$CC -g -Wl,--build-id=none; {SPLIT}; objcopy --add-gnu-debuglink=t.debug threads; mkdir .debug; mv t.debug .debug"),
        "$CC -g; cp threads twin; dwz -m shared -M shared threads twin".into(),
        "$CC -g -gsplit-dwarf".into(),
        "$CC -gdwarf-4 -gsplit-dwarf".into(),
        "$CC -gdwarf-4 -gsplit-dwarf; llvm-dwp *.dwo -o threads.dwp; rm *.dwo".into(),
        "clang -O2 -pthread -gdwarf-5 -gsplit-dwarf -c $SOURCE; cc threads.o -o threads; llvm-dwp *.dwo -o threads.dwp; rm *.dwo".into(),
    ] {
        let folder = tempfile::tempdir().unwrap();
        println!("{script}");
        run_in(folder.path(), &format!("SOURCE={}; CC=\"cc -O2 -pthread $SOURCE -o threads\"; {script}", source().display()));
        assert_named(&dump_of(&folder.path().join("threads")));
    }
}

/// A stripped program that is running, its debug information, and its build id.
fn stripped(folder: &Path) -> (Running, Vec<u8>, String) {
    let program = compile(folder, "threads.c", &["-g"]);
    let debug = fs::read(&program).unwrap();
    run_in(folder, "strip threads");
    (Running::asleep(&mut Command::new(&program)), debug, build_id(&program))
}

#[test]
fn a_build_id_folder_is_searched() {
    let folder = tempfile::tempdir().unwrap();
    let (target, debug, id) = stripped(folder.path());
    assert!(!dump(&target, &[]).contains("inlined_call"));
    let path = folder.path().join(format!("usr/lib/debug/.build-id/{}/{}.debug", &id[..2], &id[2..]));
    fs::create_dir_all(path.parent().unwrap()).and_then(|()| fs::write(path, debug)).unwrap();
    assert_named(&dump(&target, &["--sysroot", folder.path().to_str().unwrap()]));
}

#[test]
fn debuginfod_is_asked_once_and_only_if_it_is_named() {
    let folder = tempfile::tempdir().unwrap();
    let (target, debug, id) = stripped(folder.path());
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", server.local_addr().unwrap());
    let dump_with =
        |urls: &str| succeed(&mut dump_by_debuginfod(&target, urls, &folder.path().join("cache")));
    let (send, served) = std::sync::mpsc::channel();
    std::thread::spawn(move || {
        for mut client in server.incoming().map(Result::unwrap) {
            let request: Vec<String> = BufReader::new(&client)
                .lines()
                .map(Result::unwrap)
                .take_while(|line| !line.is_empty())
                .collect();
            let (status, body) =
                match request[0].split(' ').nth(1).unwrap().strip_suffix(&format!("/buildid/{id}/debuginfo"))
                {
                    Some("/right") => ("200 OK", &debug[..]),
                    Some("/wrong") => ("200 OK", &b"\x7fELF, but not that one"[..]),
                    _ => ("404 Not Found", &[][..]),
                };
            send.send(body.len() == debug.len()).unwrap();
            write!(
                client,
                "HTTP/1.1 {status}\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
                body.len()
            )
            .and_then(|()| client.write_all(body))
            .unwrap();
        }
    });
    assert!(!dump_with("").contains("inlined_call") && served.try_recv().is_err());
    assert!(!dump_with(&format!("{url}/wrong")).contains("inlined_call"));
    (0..2).for_each(|_| assert_named(&dump_with(&format!("{url}/none {url}/wrong {url}/right/"))));
    assert_eq!(served.try_iter().filter(|&was_the_file| was_the_file).count(), 1);

    // A miss is remembered, for as long as the cache says.
    let misses = folder.path().join("misses");
    let requests = || {
        succeed(dump_by_debuginfod(&target, &format!("{url}/none"), &misses).env("DEBUGINFOD_TIMEOUT", "0"));
        served.try_iter().count()
    };
    assert!(requests() > 0 && requests() == 0);
    fs::write(misses.join("cache_miss_s"), "0").unwrap();
    assert!(requests() > 0);
}

fn dump_by_debuginfod(target: &Running, urls: &str, cache: &Path) -> Command {
    let mut command = fiberscope();
    command.env("DEBUGINFOD_URLS", urls).env("DEBUGINFOD_CACHE_PATH", cache).env("NO_PROXY", "127.0.0.1");
    command.args(["dump", &target.pid()]);
    command
}

#[test]
#[ignore = "needs openssl"]
fn debuginfod_may_be_a_folder_or_have_a_certificate_that_the_system_trusts() {
    let folder = tempfile::tempdir().unwrap();
    let (target, debug, id) = stripped(folder.path());
    let path = folder.path().join(format!("buildid/{id}/debuginfo"));
    fs::create_dir_all(path.parent().unwrap()).and_then(|()| fs::write(path, debug)).unwrap();
    let dump_with = |url: &str, cache: &str| dump_by_debuginfod(&target, url, &folder.path().join(cache));
    assert_named(&succeed(&mut dump_with(&format!("file://{}", folder.path().display()), "from-folder")));

    run_in(
        folder.path(),
        "openssl req -x509 -newkey rsa:2048 -nodes -keyout key -out certificate -subj /CN=test \
         -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE",
    );
    let mut server = Command::new("openssl");
    server.current_dir(&folder).args([
        "s_server",
        "-WWW",
        "-accept",
        "127.0.0.1:0",
        "-key",
        "key",
        "-cert",
        "certificate",
    ]);
    let server = Running::start(&mut server);
    let address = std::iter::repeat_with(|| server.line())
        .find_map(|line| Some(line.strip_prefix("ACCEPT ")?.to_owned()));
    let url = format!("https://{}", address.unwrap());
    assert_in_order(
        &stderr(&finish(&mut dump_with(&url, "untrusted"))),
        &["debuginfod failed", "certificate"],
    );
    assert_named(&succeed(
        dump_with(&url, "trusted").env("SSL_CERT_FILE", folder.path().join("certificate")),
    ));
}
