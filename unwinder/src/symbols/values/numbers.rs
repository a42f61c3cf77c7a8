//! The text of a number, a character or a constant of an enumeration.

use crate::symbols::types::{Class, Type};

/// `bits` has the value in its lowest `width` bits, and zeroes above.
pub(super) fn text(of_type: &Type, bits: u128, width: u64) -> String {
    let Some(spare @ 0..128) = 128_u64.checked_sub(width) else {
        return if width == 0 { "()" } else { "<unknown type>" }.into();
    };
    let signed = (bits << spare).cast_signed() >> spare;
    let character = char::from_u32(bits as u32).filter(|letter| of_type.size > 1 || letter.is_ascii());
    match (&of_type.class, width) {
        (Class::Enumeration(constants), _) => {
            let constant = constants.iter().find(|&&(value, _)| u128::from(value) << spare == bits << spare);
            constant.map_or_else(|| signed.to_string(), |(_, name)| name.clone())
        }
        (&Class::Number(encoding), _) => match (encoding, character) {
            (gimli::DW_ATE_boolean, _) if bits < 2 => (bits == 1).to_string(),
            (gimli::DW_ATE_float, _) if width == 32 => format!("{:?}", f32::from_bits(bits as u32)),
            (gimli::DW_ATE_float, _) if width == 64 => format!("{:?}", f64::from_bits(bits as u64)),
            (gimli::DW_ATE_float | gimli::DW_ATE_complex_float, _) => "<unknown type>".into(),
            (gimli::DW_ATE_UTF, Some(letter)) => format!("{letter:?}"),
            (gimli::DW_ATE_signed_char, Some(letter)) if of_type.name == "char" => format!("{letter:?}"),
            (gimli::DW_ATE_signed | gimli::DW_ATE_signed_char, _) => signed.to_string(),
            _ => bits.to_string(),
        },
        _ => bits.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_is_read_by_its_encoding_and_its_width() {
        let number = |encoding, size| Type {
            class: Class::Number(encoding),
            size,
            name: "char".into(),
            ..Type::default()
        };
        let colours =
            Type { class: Class::Enumeration(vec![(u64::MAX, "NONE".into())]), size: 4, ..Type::default() };
        let texts = [
            text(&number(gimli::DW_ATE_signed, 4), 0b101, 3),
            text(&number(gimli::DW_ATE_unsigned, 16), u128::MAX, 128),
            text(&number(gimli::DW_ATE_float, 8), 2.5_f64.to_bits().into(), 64),
            text(&number(gimli::DW_ATE_signed_char, 1), 27, 8),
            text(&number(gimli::DW_ATE_signed_char, 1), 200, 8),
            text(&colours, 0xffff_ffff, 32),
            text(&colours, 7, 32),
        ];
        assert_eq!(texts, ["-3", &u128::MAX.to_string(), "2.5", r"'\u{1b}'", "-56", "NONE", "7"]);
    }
}
