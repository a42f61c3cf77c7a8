//! Chameneos: creatures meet in pairs at one place, and each takes the colour that neither has.
//!
//! tokio has no MVar: there the place is a mutex, and each mailbox a channel that holds one value.

use std::rc::Rc;

use fiberscope_runtime::sync::MVar;
use fiberscope_runtime::task;
use tokio::sync::{Mutex, mpsc};

use crate::measure::{Contender, Table};

const MEETINGS: u64 = 1_000_000;
const COLOURS: [u8; 10] = [0, 1, 2, 1, 2, 0, 1, 2, 1, 0];

/// The meetings that are left, and who waits for one: a colour, and where the partner's goes.
type Place<Mailbox> = (u64, Option<(u8, Mailbox)>);

fn complement(own: u8, other: u8) -> u8 {
    if own == other { own } else { 3 - own - other }
}

pub fn run(table: &Table) {
    table.compare("chameneos, per meeting", MEETINGS, &on_fibers, &[Contender::rust("tokio", &on_tokio)]);
}

fn on_fibers() -> u64 {
    fn creature(place: &MVar<Place<MVar<u8>>>, mut colour: u8) -> u64 {
        let (mailbox, mut met) = (MVar::empty(), 0);
        loop {
            let other = match place.take() {
                (0, _) => {
                    place.put((0, None));
                    return met;
                }
                (left, None) => {
                    place.put((left, Some((colour, mailbox.clone()))));
                    mailbox.take()
                }
                (left, Some((other, their_mailbox))) => {
                    place.put((left - 1, None));
                    their_mailbox.put(colour);
                    other
                }
            };
            (colour, met) = (complement(colour, other), met + 1);
        }
    }
    let play = || {
        let place = MVar::new((MEETINGS, None));
        let creatures = COLOURS
            .map(|colour| (place.clone(), colour))
            .map(|(place, colour)| task::spawn(move || creature(&place, colour)));
        creatures.into_iter().map(|creature| creature.join().unwrap()).sum()
    };
    task::run(play).unwrap()
}

fn on_tokio() -> u64 {
    async fn creature(place: Rc<Mutex<Place<mpsc::Sender<u8>>>>, mut colour: u8) -> u64 {
        let ((mailbox, mut letters), mut met) = (mpsc::channel(1), 0);
        loop {
            let mut place = place.lock().await;
            let other = match (place.0, place.1.take()) {
                (0, _) => return met,
                (_, None) => {
                    place.1 = Some((colour, mailbox.clone()));
                    drop(place);
                    letters.recv().await.unwrap()
                }
                (_, Some((other, their_mailbox))) => {
                    place.0 -= 1;
                    drop(place);
                    their_mailbox.send(colour).await.unwrap();
                    other
                }
            };
            (colour, met) = (complement(colour, other), met + 1);
        }
    }
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    tokio::task::LocalSet::new().block_on(&runtime, async {
        let (place, mut met) = (Rc::new(Mutex::new((MEETINGS, None))), 0);
        for creature in COLOURS.map(|colour| tokio::task::spawn_local(creature(place.clone(), colour))) {
            met += creature.await.unwrap();
        }
        met
    })
}
