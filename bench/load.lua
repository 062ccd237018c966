-- For wrk. The arguments are a request body, how many keys to cycle through (0 for a new one each time), and the
-- number of the turn, which keeps its new keys apart from those of other turns.
local head, tail, keys
local sent = 0

function init(args)
  keys = tonumber(args[2])
  head = "POST /pay HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer alice\r\nContent-Type: application/json\r\n"
    .. "Content-Length: " .. #args[1] .. "\r\nIdempotency-Key: 6a6c1b87-ff63-48b1-"
    .. string.format("%04x-", keys > 0 and 0x9e65 or tonumber(args[3] or "0"))
  tail = "\r\n\r\n" .. args[1]
end

function request()
  sent = sent + 1
  return string.format("%s%012d%s", head, keys > 0 and sent % keys or sent, tail)
end

function done(summary, latency)
  local errors = summary.errors
  print(summary.requests, summary.duration, latency:percentile(99),
    errors.connect + errors.read + errors.write + errors.status + errors.timeout)
end
