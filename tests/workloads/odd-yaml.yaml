# Values that YAML 1.1, YAML 1.2 and kubectl do not all read alike.
apiVersion: v1
kind: Pod
metadata: {name: odd, creationTimestamp: null}
spec:
  containers: [{name: agent, image: agent}]
odd:
  booleans: [yes, No, ON, off, y, N, True, yEs, "yes", 'on', !!str no, !!bool "yes"]
  integers: [0644, 0o17, 089, 0x1F, 0X1f, 0b11, -0b11, -0x1, 1_000, 1__0, 0x_1, +1, -0, 0, 00, !!int "7"]
  large: [9223372036854775807, -9223372036854775808, 9223372036854775808, 18446744073709551616, 123456789012345678901234567890]
  floats: [1e3, 1E3, 1.10, .5, +.5, 1., 1_0.5, .5_0, 1e21, 0.1e-7, 3.141592653589793238, 0.30000000000000004, 2.2250738585072011e-308]
  strings: [_1, 0x, 0x+1, 0+1, ._5, 1e999, +inf, -infinity, nan, 12:30, 1.2.3, 500m, =, ., +, e3, "010", "1e3", "", " ", "~", "null", <<]
  dates: [2001-01-01, 2001-01-01T00:00:00Z, 2001-12-14 21:59:43.10]
  nulls: [~, null, NULL, nULL]
  nothing:
  empty: [{}, [], [[]]]
  keys: {1: a, yes: b, 0x10: c, "no": d, "<<": e, "a: b": f, "": g}
  repeated: {a: 1, a: 2}
  base: &base {x: 1, z: 2}
  merge-first: {<<: *base, x: 5}
  merge-last: {x: 5, <<: *base}
  merge-several: {<<: [{x: 3}, *base]}
  escapes: "tab\t bell\a nul\0 \u0085 \u2028 \ufeff é 😀 \\ \" # not a comment"
  literal: |
    first

      indented
    # not a comment
    ---
    	tab
  kept: |+
    text

  indented: |2
      starts with spaces
    and ends with one 
  folded: >-
    one
    line

    another
  plain: several
    lines
