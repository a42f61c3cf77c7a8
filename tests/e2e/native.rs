//! The suspended fibers of ucontext, QEMU, PHP, Ruby and Tarantool, and the switches that only get a warning.

use std::path::Path;
use std::process::Command;

use fiberscope_tests::*;
use serde_json::json;

const ENDINGS: [&str; 3] = ["link", "switch", "pool"];

fn ucontext(program: &Path, arguments: &[&str]) -> Command {
    let mut command = Command::new(program);
    command.args(arguments);
    command
}

/// Each runtime's name, and how to run its script. Debian strips them all.
const SCRIPTS: [(&str, &str, &str); 3] =
    [("qemu", "bash", "qemu.sh"), ("php", "php", "fibers.php"), ("ruby", "ruby", "fibers.rb")];

#[test]
#[ignore = "needs clang"]
fn ucontext_is_counted_exactly_however_its_fibers_end() {
    let folder = tempfile::tempdir().unwrap();
    for (compiler, flag) in
        [("cc", "-O0"), ("cc", "-O2"), ("cc", "-fno-plt"), ("clang", "-O0"), ("clang", "-static")]
    {
        let program = compile_with(compiler, folder.path(), "ucontext.c", &[flag]);
        for ending in ENDINGS {
            let (target, truth) = Truth::asleep(&mut ucontext(&program, &[ending, "120"]));
            let dump = dump_json(&target, &[]);
            truth.assert_is(&dump, 0);
            assert_eq!(continuations(&dump)[0]["runtime"], "ucontext");
        }
    }
}

#[test]
fn ucontext_is_counted_exactly_stripped_at_ten_thousand() {
    let folder = tempfile::tempdir().unwrap();
    let program = compile(folder.path(), "ucontext.c", &["-s"]);
    for ending in ENDINGS {
        let (target, truth) = Truth::asleep(&mut ucontext(&program, &[ending, "10000"]));
        truth.assert_has_counts(&dump_json(&target, &[]));
    }
}

#[test]
fn ucontext_stays_exact_while_fibers_come_and_go() {
    let folder = tempfile::tempdir().unwrap();
    let program = compile(folder.path(), "ucontext.c", &[]);
    for ending in ENDINGS {
        let (target, truth) = Truth::of(&mut ucontext(&program, &[ending, "120", "churn"]));
        (0..dumps_in_churn()).for_each(|_| truth.assert_is(&dump_json(&target, &[]), 2));
    }
}

#[test]
fn odd_endings_of_ucontext_are_told_apart_or_warned_of() {
    let folder = tempfile::tempdir().unwrap();
    let program = compile(folder.path(), "odd_endings.c", &["-z", "lazy"]);
    for ending in ["arguments", "abort"] {
        let (target, truth) = Truth::asleep(&mut ucontext(&program, &[ending]));
        truth.assert_is(&dump_json(&target, &[]), 0);
    }
    // The loader's frames would overwrite those of the first fiber to jump.
    let program = compile(folder.path(), "odd_endings.c", &["-z", "now"]);
    for (ending, listed, warning) in
        [("jump", &[5, 3][..], "3 continuations of ucontext may have finished"), ("tail", &[5], "up to 3")]
    {
        let dump = dump_json(&Running::asleep(&mut ucontext(&program, &[ending])), &[]);
        assert_eq!(counts(&dump), listed);
        assert_in_order(&dump["warnings"].to_string(), &[warning]);
    }
}

#[test]
#[ignore = "needs PHP and Ruby"]
fn an_interpreter_gets_no_false_blame() {
    let jit = [
        "-d",
        "opcache.enable_cli=1",
        "-d",
        "opcache.jit_buffer_size=32M",
        "-r",
        "echo \"ready\\n\"; sleep(1000);",
    ];
    assert_eq!(dump_json(&Running::asleep(Command::new("php").args(jit)), &[])["warnings"], json!([]));
    let busy = "Fiber.new { puts 'ready'; $stdout.flush; loop {} }.resume";
    let profile = record(&Running::ready(Command::new("ruby").args(["-e", busy])), 0.2);
    assert!(profile.share(&["[truncated]", "[fiber]"]) > 0.99, "{profile:?}");
    assert_in_order(&profile.messages, &["resumer cannot be found"]);
}

#[test]
#[ignore = "needs jemalloc"]
fn with_another_allocator_ucontext_says_what_may_be_extra() {
    let folder = tempfile::tempdir().unwrap();
    let program = compile(folder.path(), "ucontext.c", &[]);
    for ending in ENDINGS {
        let (target, truth) =
            Truth::asleep(ucontext(&program, &[ending, "120"]).env("LD_PRELOAD", "libjemalloc.so.2"));
        let dump = dump_json(&target, &[]);
        truth.assert_has_counts(&dump);
        assert_in_order(dump["warnings"][0].as_str().unwrap(), &["freed while suspended", "libjemalloc"]);
    }
}

#[test]
#[ignore = "needs QEMU, PHP and Ruby"]
fn real_programs_are_counted_exactly() {
    for ((runtime, interpreter, file), count) in
        SCRIPTS.into_iter().flat_map(|it| [(it, "99"), (it, "10002")])
    {
        let (target, truth) = Truth::asleep(&mut script(interpreter, file, &[count]));
        let dump = dump_json(&target, &[]);
        truth.assert_has_counts(&dump);
        assert_eq!((&continuations(&dump)[0]["runtime"], &dump["warnings"]), (&json!(runtime), &json!([])));
    }
}

#[test]
#[ignore = "needs QEMU, PHP and Ruby"]
fn real_programs_stay_exact_while_fibers_come_and_go() {
    for (_, interpreter, file) in SCRIPTS {
        let (target, truth) = Truth::of(&mut script(interpreter, file, &["99", "churn"]));
        (0..dumps_in_churn()).for_each(|_| truth.assert_has_counts_and(&dump_json(&target, &[]), 1));
    }
}

#[test]
#[ignore = "needs QEMU, PHP, gdb and the kernel's cores"]
fn kernel_cores_and_others_give_what_the_process_gave() {
    let built = tempfile::tempdir().unwrap();
    let program = compile(built.path(), "ucontext.c", &[]);
    let scripts = SCRIPTS[..2].iter().map(|(_, interpreter, file)| script(interpreter, file, &["12"]));
    for command in scripts.chain([ucontext(&program, &["pool", "24"])]) {
        let folder = tempfile::tempdir().unwrap();
        let (target, truth) = Truth::asleep(&mut with_cores(&command, folder.path()));
        truth.assert_has_counts(&dump_json(&target, &[]));
        assert_cores_agree(target, folder.path());
    }
}

#[test]
#[ignore = "needs Tarantool"]
fn tarantool_has_the_fibers_that_it_counts_itself() {
    let tarantool = std::env::var("TARANTOOL").expect("`tests/run` sets it");
    let (target, truth) = Truth::asleep(&mut script(&tarantool, "fibers.lua", &["3000"]));
    let dump = dump_json(&target, &[]);
    // Its scheduler is a fiber too, and is running.
    assert_eq!((counts(&dump)[0], counts(&dump).iter().sum::<u64>() + 1), (3000, truth.total()));
    assert_eq!(continuations(&dump)[0]["runtime"], "tarantool");
}

#[test]
#[ignore = "needs MariaDB's library"]
fn a_switch_whose_fibers_cannot_be_listed_is_named() {
    let folder = tempfile::tempdir().unwrap();
    let mut with_mariadb = Command::new(compile(folder.path(), "threads.c", &[]));
    with_mariadb.arg("1").env("LD_PRELOAD", "libmariadb.so.3");
    let own = |mode: &str| ucontext(&compile(folder.path(), "other_switches.c", &[]), &[mode]);
    for (mut command, words) in [
        (with_mariadb, ["libmariadb.so.3", "MariaDB"]),
        (own("longjmp"), ["ucontext may be missing", "`longjmp`"]),
    ] {
        let warnings = dump_json(&Running::asleep(&mut command), &[])["warnings"].to_string();
        assert_in_order(&warnings, &words);
    }
}

#[test]
#[ignore = "needs python3"]
fn openssl_alone_is_no_reason_to_search_or_warn() {
    let script = "import ssl, time; print('ready', flush=True); time.sleep(1000)";
    let dump = dump_json(&Running::asleep(Command::new("python3").args(["-c", script])), &[]);
    assert_eq!((&dump["warnings"], &dump["continuations"]), (&json!([]), &json!([])));
}

#[test]
fn the_base_of_an_unknown_runtimes_fiber_is_no_root() {
    let folder = tempfile::tempdir().unwrap();
    let target = Running::asleep(&mut ucontext(&compile(folder.path(), "other_switches.c", &[]), &["sleep"]));
    let thread = &dump_json(&target, &[])["threads"][0];
    assert_eq!((&thread["complete"], &thread["stop_reason"]), (&json!(false), &json!("no_parent")));
    assert_eq!(functions(thread).last(), Some(&"start_fiber"));
}
