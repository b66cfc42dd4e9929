"""Users' text in generated code: a file's name as an identifier, and any text in a comment."""

import re
from collections.abc import Collection

_KEYWORDS = """
    alignas alignof and and_eq asm auto bitand bitor bool break case catch char class co_await
    co_return co_yield compl concept const const_cast consteval constexpr constinit continue
    decltype default delete do double dynamic_cast else enum explicit export extern false float for
    friend goto if inline int long mutable namespace new noexcept not not_eq nullptr operator or
    or_eq private protected public register reinterpret_cast requires restrict return short signed
    sizeof static static_assert static_cast struct switch template this thread_local throw true try
    typedef typeid typename typeof union unsigned using virtual void volatile while xor xor_eq main
    std linux unix i386 NULL NAN INFINITY HUGE_VAL EOF I errno complex stdin stdout stderr
"""
#: Each of these also exists with the endings f and l.
_MATHEMATICS = """
    acos acosh asin asinh atan atan2 atanh cabs carg cbrt ceil cexp cimag clog conj copysign cos
    cosh cpow creal csqrt drem erf erfc exp exp10 exp2 expm1 fabs fdim finite floor fma fmax fmin
    fmod frexp gamma hypot ilogb isinf isnan j0 j1 jn ldexp lgamma llrint llround log log10 log1p
    log2 logb lrint lround modf nan nearbyint nextafter nexttoward pow remainder remquo rint round
    scalb scalbln scalbn significand sin sincos sinh sqrt tan tanh tgamma trunc y0 y1 yn
"""
_LIBRARY = """
    abort abs accept access alarm alloca assert atexit atof atoi atol basename bcmp bcopy bind brk
    bsearch bzero calloc clock clone close connect div dup exit fclose fflush ffs fgets fopen fork
    fpclassify fprintf fputs fread free fscanf fwrite getc getenv index isfinite isnormal kill labs
    link listen malloc memchr memcmp memcpy memmove memset mmap nice offsetof open pause pipe poll
    printf putc putchar puts qsort raise rand random read realloc recv remove rename rewind rindex
    scanf select send signal signbit signgam sleep snprintf socket sprintf srand sscanf stat strcat
    strchr strcmp strcpy strdup strlen strncpy strstr strtod strtok sync system tee time times
    truncate unlink wait write
"""
#: The words of C and C++, and those names of their libraries that a model's file might have.
RESERVED_IN_C = frozenset(
    [*_KEYWORDS.split(), *_LIBRARY.split()]
    + [name + ending for name in _MATHEMATICS.split() for ending in ("", "f", "l")]
)


def identifier(stem: str, reserved: Collection[str]) -> str:
    """Return the name that a map has in a file with this stem.

    It is the stem itself if that is a free name. Otherwise all but ASCII letters and digits become
    underscores, and "map" is added where that is not enough.
    """
    name = re.sub(r"[^A-Za-z0-9]+", "_", stem).strip("_") or "map"
    if name[0].isdigit() or name.lower().startswith("nf_") or name.lower() == "nf":
        return f"map_{name}"  # the C file's own names start with nf_
    is_type = name.endswith("_t")
    return f"{name}_map" if is_type or name in reserved else name


def one_line(text: str) -> str:
    """Return the text with an escape for each character that is not printable."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def c_comment(lines: list[str]) -> str:
    """Return one comment. A space splits what would end it, nest in it, or be a trigraph."""
    safe = [re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", one_line(s)) for s in lines]
    body = "\n".join(f" * {line}".rstrip(" \\") for line in safe)
    return f"/*\n{body}\n */\n"


def python_comment(lines: list[str]) -> str:
    return "".join(f"# {one_line(line)}".rstrip() + "\n" for line in lines)
