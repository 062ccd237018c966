# shellcheck shell=bash
# For the scripts that build a released commit.
#
# Every tree builds in today's target folder, with today's versions and features of the dependencies, so that few of
# those are built twice. That is why the commands name whole workspaces, their examples, and serde's `rc`.
cd "$(dirname "${BASH_SOURCE[0]}")/../.."
root=$PWD
export CARGO_TARGET_DIR=$root/target

# Takes a commit, a folder for it, and options for tar.
unpack() {
  if ! git cat-file -e "$1^{commit}" 2>/dev/null; then
    echo "The released commit $1 is not in this clone." >&2
    echo "Fetch it with \`git fetch origin $1\`, or all history with \`git fetch --unshallow\`." >&2
    exit 1
  fi
  mkdir -p "$2"
  git archive "$1" | tar -x -C "$2" --exclude=examples/brokers "${@:3}"
  cp Cargo.lock "$2"
  # With the same version, cargo would take one tree's build of a crate for another's.
  sed -E "s/^(version = \"[^\"]*)/\1+${2##*/}-$1/" <(git show "$1:Cargo.toml") >"$2/Cargo.toml"
}

# Takes a commit and its format, and builds this folder's applications from it, into target/debug/examples.
build_programs() {
  local tree=$root/target/released/$1/release program
  unpack "$1" "$tree"
  # `resume` came with format 2, and `step_in` and `undo` with format 3.
  local programs=(neighbour resumer undoer)
  programs=("${programs[@]::$2}")
  mkdir -p "$tree/tests/examples"
  for program in "${programs[@]}"; do
    # It keeps its name, since idem knows an application with no prefix by its crate.
    cp -p "tests/released/$program.rs" "$tree/tests/examples"
  done
  cargo build --quiet --manifest-path "$tree/Cargo.toml" --workspace --no-default-features --features serde/rc \
    "${programs[@]/#/--example=}"
}
