//! Takes demangled C++ names apart.

use std::borrow::Cow;

/// Each character of a name, with its offset and its depth in brackets. A bracket has the depth of the text inside it.
fn depths(name: &str) -> impl Iterator<Item = (usize, char, usize)> {
    let mut depth = 0_usize;
    name.char_indices().map(move |(at, c)| {
        // `<` and `>` are not brackets in `operator<<`, `operator->` or `->`.
        let before = name[..at].trim_end_matches(['<', '>', '-', '=']);
        let is_operator =
            matches!(c, '<' | '>') && (before.ends_with("operator") || name[..at].ends_with('-'));
        depth += usize::from(matches!(c, '<' | '(') && !is_operator);
        let own = depth;
        depth = depth.saturating_sub(usize::from(matches!(c, '>' | ')') && !is_operator));
        (at, c, own)
    })
}

/// Strips the return type, with which the demangled name of a template function starts.
pub(crate) fn without_return_type(name: &str) -> &str {
    if !name.contains(' ') {
        return name;
    }
    let mut start = 0;
    for (at, c, depth) in depths(name) {
        let word = &name[start..at];
        match (c, depth) {
            ('(', 1) if !word.is_empty() && word != "decltype" && !word.ends_with("::") => break,
            (' ', 0) if word.contains("operator") || word.contains('{') => break,
            (' ', 0) => start = at + 1,
            _ => {}
        }
    }
    &name[start..]
}

/// Drops the return type, and then the contents of brackets, deepest first, until the name fits in `limit` bytes.
pub(crate) fn shortened(name: &str, limit: usize) -> Cow<'_, str> {
    if name.len() <= limit {
        return name.into();
    }
    // A Rust name that starts with `<` has its type inside the outer brackets, so that level is kept.
    let (name, least) = if name.starts_with('<') { (name, 1) } else { (without_return_type(name), 0) };
    let down_to = |kept: usize| {
        let (mut short, mut last_depth, mut is_elided) = (String::new(), 0, false);
        for (at, c, depth) in depths(name) {
            if depth == kept + 1 && last_depth <= kept {
                let rest = &name[at..];
                is_elided =
                    matches!(c, '<' | '(') && !rest.starts_with("()") && !rest.starts_with("(anonymous");
                short.push_str(if is_elided { if c == '<' { "<...>" } else { "(...)" } } else { "" });
            }
            if depth <= kept || !is_elided {
                short.push(c);
            }
            last_depth = depth - usize::from(depth > 0 && matches!(c, '>' | ')'));
        }
        short
    };
    let mut forms = [usize::MAX - 1, 2, 1].into_iter().map(down_to);
    forms.find(|short| short.len() <= limit).unwrap_or_else(|| down_to(least)).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_return_type_is_told_from_the_name() {
        for (name, expected) in [
            ("void a::b<int, long>(c const&, int)", "a::b<int, long>(c const&, int)"),
            ("std::pair<int, int> const& a::b<int>()", "a::b<int>()"),
            ("a::b(unsigned int) const", "a::b(unsigned int) const"),
            ("operator new(unsigned long)", "operator new(unsigned long)"),
            ("bool a::operator< <int>(b, c)", "a::operator< <int>(b, c)"),
            ("void (anonymous namespace)::f<int>(int)", "(anonymous namespace)::f<int>(int)"),
            ("<a::B as c::D>::e", "<a::B as c::D>::e"),
        ] {
            assert_eq!(without_return_type(name), expected);
        }
    }

    #[test]
    fn a_long_name_loses_its_deepest_brackets_first() {
        let name = "void app::Pool<std::vector<int, std::allocator<int> > >::run<app::Job>(std::tuple<int, long>&&) const";
        assert_eq!(shortened(name, 200), name);
        assert_eq!(
            shortened(name, 70),
            "app::Pool<std::vector<...> >::run<app::Job>(std::tuple<...>&&) const"
        );
        let method = "<app::Connection<a::B<c::D, fn(u8) -> e::F>> as app::Service<g::H>>::call::{{closure}}";
        assert_eq!(shortened(method, 10), "<app::Connection<...> as app::Service<...>>::call::{{closure}}");
        assert_eq!(shortened(name, 10), "app::Pool<...>::run<...>(...) const");
        assert_eq!(
            shortened("main::{lambda(int)#1}::operator()(long, long)", 10),
            "main::{lambda(...)#1}::operator()(...)"
        );
    }
}
