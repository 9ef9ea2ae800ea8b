# Packs a folder as an image in `docker save`'s format, file capabilities included.
# usage: pack_image ARCHIVE FOLDER CONFIG TAG...
pack_image() (
  work=$(mktemp -d)
  trap 'rm -rf "$work"' EXIT
  tar -C "$2" --owner 0 --group 0 --xattrs --xattrs-include=security.capability -cf "$work/layer.tar" .
  jq -n --arg id "sha256:$(openssl dgst -sha256 -r "$work/layer.tar" | cut -c-64)" --argjson config "$3" \
    '{architecture: "amd64", os: "linux", $config, rootfs: {type: "layers", diff_ids: [$id]}}' >"$work/config.json"
  jq -n '[{Config: "config.json", RepoTags: $ARGS.positional, Layers: ["layer.tar"]}]' --args "${@:4}" >"$work/manifest.json"
  tar -C "$work" -cf "$1" manifest.json config.json layer.tar
)
