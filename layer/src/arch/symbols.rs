//! A way to define symbols that Rust lacks.

/// Gives a function C names that only this library sees.
macro_rules! hidden_names {
    ($function:ident: $($name:ident)*) => {
        std::arch::global_asm!(
            concat!(".pushsection .text.private.", stringify!($function), ",\"ax\",@progbits"),
            $(concat!(".globl ", stringify!($name), "; .hidden ", stringify!($name), "; ", stringify!($name), ":"),)*
            "jmp {}",
            ".popsection",
            sym $function,
        );
    };
}

pub(crate) use hidden_names;
