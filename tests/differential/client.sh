#!/usr/bin/env bash
# Runs a file of scenarios with curl: `client.sh HOST VERSION PLAN`. tests/tests/sidecar/differential/plan.rs has the format.
work=$(mktemp -d -p .)
while read -r name method target upload manner copies; do
  flags=(-s -m 60 "--http$2" -H Expect: -w "%{exitcode} %{filename_effective} %{http_version} %{http_code} %header{x-seen}%{errormsg}\n")
  head -c "$upload" content >"$work/upload"
  case $method/$manner in
    HEAD/*) flags+=(-I) ;;
    GET/*) ;;
    */expect) flags=("${flags[@]/Expect:/Expect:100-continue}" --expect100-timeout 60 -X "$method" --data-binary "@$work/upload") ;;
    */chunked) flags+=(-X "$method" -T -) ;;
    *) flags+=(-X "$method" --data-binary "@$work/upload") ;;
  esac
  for copy in $(seq "$copies"); do
    : >"$work/$copy"
    flags+=(-o "$work/$copy" "https://$1$target")
  done
  curl --globoff --parallel --parallel-max 150 "${flags[@]}" <"$work/upload" 2>/dev/null | while read -r code file version status seen; do
    [ "$method" != HEAD ] || : >"$file"
    case $code in
      0) echo "$name: $version $status [$seen] $(sha256sum <"$file" | cut -c -64)" ;;
      28) echo "$name: hung" ;;
      # The error is shown only where none is expected, because a cut connection can end with several.
      *) if [ "$name" = cut ]; then echo "$name: failed"; else echo "$name: failed with $code, $seen"; fi ;;
    esac
  done
done <"$3"
