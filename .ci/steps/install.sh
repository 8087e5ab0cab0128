#!/bin/bash
# Installs $LARDER_PACKAGE in another project, with no install script allowed, and uses it there.
set -euo pipefail
source=$PWD/docs
project=$(mktemp -d)
trap 'rm -rf "$project"' EXIT
cd "$project"
echo '{ "type": "module", "private": true }' >package.json
npm install --ignore-scripts "$LARDER_PACKAGE"

export LARDER_HOME=$project/home
node_modules/.bin/larder backup "$source"
node_modules/.bin/larder restore latest::docs by-command
diff -r "$source" by-command

node --input-type=module -e "
  import { open } from 'larder-backup';
  await (await open()).restore({ snapshot: 'latest::docs', target: 'by-library' });"
diff -r "$source" by-library

size=$(du -s --apparent-size --block-size=1000000 node_modules | cut -f1)
echo "Installed size: $size MB"
# SQLite is 29 MB of that, because its package holds the binaries of every platform.
((size < 80))
