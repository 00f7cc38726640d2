-- For wrk: repeats the file "request", checks each answer, and ends with a line of JSON.
local threads = {}
local raw, expected, size
wrong = 0

local function read(name)
  return assert(io.open(name, "rb")):read("*a")
end

function setup(thread)
  table.insert(threads, thread)
end

function init(args)
  raw, expected, size = read("request"), read("expected"), tonumber(args[1])
end

function request()
  return raw
end

function response(status, headers, body)
  if status ~= 200 or #body ~= size or not body:find(expected, 1, true) then
    wrong = wrong + 1
  end
end

function done(summary, latency)
  local errors = summary.errors
  local failures = errors.connect + errors.read + errors.write + errors.timeout
  for _, thread in ipairs(threads) do
    failures = failures + thread:get("wrong")
  end
  print(string.format(
    '{"requests": %d, "seconds": %f, "failures": %d, "p50_ms": %f, "p99_ms": %f}',
    summary.requests, summary.duration / 1e6, failures,
    latency:percentile(50) / 1000, latency:percentile(99) / 1000))
end
