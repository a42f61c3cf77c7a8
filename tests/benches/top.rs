//! How long `top` takes from a key to the finished screen, with a million continuations.

use std::time::Instant;

use fiberscope_tests::*;

fn main() {
    if !is_picked("top") {
        return;
    }
    let target = Running::asleep(&mut fixture(Build::Release, "crowd", "1000000"));
    let mut screen = Screen::of(&target, (200, 60), true);
    screen.refresh();
    assert!(screen.text().contains("1,000,000 in 1000 stacks"));
    println!("\n| Keys | The slowest | To a redraw with no key |\n|---|--:|--:|");
    let mut slowest = |keys: &[&str]| {
        let rounds: Vec<Vec<f64>> = (0..9)
            .map(|_| {
                let time = |key: &&str| {
                    let start = Instant::now();
                    screen.press(key);
                    screen.cells();
                    start.elapsed().as_secs_f64() * 1000.0
                };
                keys.iter().map(time).collect()
            })
            .collect();
        (0..keys.len()).map(|key| median(rounds.iter().map(|round| round[key]))).fold(0.0, f64::max)
    };
    let redraw = slowest(&[""]);
    for (name, keys) in [
        ("Move and select", "jjG\n\njG\x1b\x1bg"),
        ("Sort, group, only the unmoved", "sssbjbjbuu"),
        ("Search for one name", "/request 999999\x1b"),
        ("Search for what none has", "/request x\x1b"),
        ("The same, grouped by effect", "b/request 999999x\x1bbb"),
    ] {
        let time = slowest(&Vec::from_iter(keys.split_inclusive(|_| true)));
        println!("| {name} | {time:.1} ms | {:.1} |", time / redraw);
    }
}
