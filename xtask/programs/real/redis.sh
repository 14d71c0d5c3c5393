# Fills a private server, has it free on another thread and save from a fork, and prints its digest.
set -eu
directory=$(mktemp -d)
redis-server --port 0 --unixsocket "$directory/socket" --dir "$directory" --save '' \
    --enable-debug-command local >/dev/null &
server=$!
trap 'kill $server 2>/dev/null || true; wait; rm -rf "$directory"' EXIT

ask() { redis-cli -e -s "$directory/socket" "$@"; }
# Ends the script if the server has died.
pause() { kill -0 $server; sleep 0.02; }

until ask ping >/dev/null 2>&1; do pause; done
ask debug populate 30000 old 300
ask flushall async
ask eval "for n = 1, 10000 do
    redis.call('append', 'text' .. n % 97, string.rep('x', n % 500))
    redis.call('zadd', 'ranks' .. n % 7, n * 7919 % 1009, n)
end" 0
ask bgsave
until ask info persistence | grep -q rdb_bgsave_in_progress:0; do pause; done
ask debug reload nosave
ask debug digest
ask dbsize
