use super::row::{Cfa, Chain, RBP, RSP, Rule};
use super::*;
use crate::handmade::Function::{ByRbp, Computed, Plain, Root, SavesRbp, Switch};
use crate::handmade::{executable, functions, in_file};
use crate::x86::register::{R11, RAX};

fn row_in(table: &Table, address: u64) -> Row {
    *table.row(address - executable().bias).unwrap()
}

fn row(address: u64) -> Row {
    row_in(&executable().table, address)
}

#[test]
fn a_rule_starts_at_its_own_instruction() {
    let sizes = [0, 1, 7, 8].map(|offset| row(Plain.start() + offset).cfa.frame_size());
    assert_eq!(sizes, [8, 24, 24, 8].map(Some));
}

#[test]
fn directives_become_rules() {
    assert_eq!(row(ByRbp.inside()).cfa.plain(), Some((RBP, 16)));
    assert_eq!(row(Root.inside()).return_address, Rule::Undefined);
    assert_eq!(row(SavesRbp.inside()).saved[..2], [Rule::Same, Rule::AtCfa(-16)]);
}

#[test]
fn loads_become_a_chain_and_arithmetic_stays_an_expression() {
    assert_eq!(row(Switch.inside()).cfa, Cfa::Chain(Chain { base: RSP, loads: 2, offsets: [0, 0, 16, 0] }));
    let Cfa::Expression(expression) = row(Computed.inside()).cfa else { panic!() };
    assert_eq!(executable().table.expression(expression), Some(&[0x77, 0, 0x34, 0x38, 0x1e, 0x22][..]));
}

#[test]
fn a_function_is_found_from_any_of_its_addresses_and_from_no_other() {
    let (table, start) = (&executable().table, ByRbp.start() - executable().bias);
    assert_eq!(table.function_range(start + 7), Some(start..start + 8));
    assert_eq!([table.row(0), table.row(u64::MAX)], [Err(Missing::NotCovered); 2]);
}

#[test]
fn a_runtimes_own_rows_replace_those_of_one_function() {
    struct Borrowing(u64, Function);
    impl Amendments for Borrowing {
        fn own_functions(&self) -> Vec<u64> {
            vec![self.0]
        }

        fn own_rows(&self, _: u64) -> Function {
            self.1.clone()
        }
    }
    let (image, own) = (executable(), Row::from_chain(RSP, &[40]));
    let start = Plain.start() - image.bias;
    let mut function = image.table.function(start).unwrap().clone();
    function.rows.fill(own);
    let table = Table::new(image.elf.clone());
    table.amend(vec![Arc::new(Borrowing(start, function))]);
    assert_eq!([Plain, ByRbp].map(|function| row_in(&table, function.inside())), [own, row(ByRbp.inside())]);
}

functions! {
    epilogue_by_rsp: "add rsp, 24", "pop rbx", "pop rbp", "ret";
    epilogue_by_rbp: "push rax", "leave", "ret";
    epilogue_after_an_abort: "test eax, eax", "je 2f", "pop rbx", "ret", "2: call epilogue_by_rbp", "add rsp, 72", "ret";
    epilogue_after_alloca: "sub rsp, rax", "ret";
    writes_r11_in_a_branch: "jne 2f", "ret", "2: xor r11d, r11d", "ret";
    calls_the_writer: "call writes_r11_in_a_branch", "ret";
}

#[test]
fn code_with_no_cfi_gets_its_row_from_its_epilogue() {
    let infer = |function| {
        let (image, range) = in_file(function);
        infer::row(&image.elf, range.start, false)
    };
    let by_rsp = infer(epilogue_by_rsp()).unwrap();
    assert_eq!(by_rsp.saved[..3], [Rule::AtRegister(RSP, 24), Rule::AtRegister(RSP, 32), Rule::Same]);
    let cfas = [epilogue_by_rsp(), epilogue_by_rbp(), epilogue_after_an_abort(), epilogue_after_alloca()];
    assert_eq!(
        cfas.map(|it| infer(it)?.cfa.plain()),
        [Some((RSP, 48)), Some((RBP, 16)), Some((RSP, 16)), None]
    );
}

#[test]
fn a_register_survives_a_call_unless_any_code_that_it_reaches_writes_it() {
    let (image, range) = in_file(calls_the_writer());
    assert_eq!(
        [RAX, R11].map(|register| scratch::leaves_alone(&image.elf, range.start, register)),
        [true, false]
    );
}
