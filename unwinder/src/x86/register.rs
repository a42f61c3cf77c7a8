//! DWARF's numbers for the registers of x86-64.
#![allow(missing_docs, reason = "each is the register of that name")]

pub const RAX: u8 = 0;
pub const RDX: u8 = 1;
pub const RCX: u8 = 2;
pub const RBX: u8 = 3;
pub const RSI: u8 = 4;
pub const RDI: u8 = 5;
pub const RBP: u8 = 6;
pub const RSP: u8 = 7;
pub const R8: u8 = 8;
pub const R9: u8 = 9;
pub const R10: u8 = 10;
pub const R11: u8 = 11;
pub const R12: u8 = 12;
pub const R13: u8 = 13;
pub const R14: u8 = 14;
pub const R15: u8 = 15;
pub const RIP: u8 = 16;
