-- Stores a piece of a value. Returns 0, having written nothing, if that would leave too little room.
local index, key = unpack(KEYS)
local name, piece, headroom_percent, most_headroom = unpack(ARGV)

-- A server that hides its memory is left to refuse the write itself.
local memory = redis.pcall('INFO', 'memory')
if type(memory) == 'string' then
  local used = tonumber(memory:match('used_memory:(%d+)')) or 0
  local most = tonumber(memory:match('maxmemory:(%d+)')) or 0
  local headroom = math.min(most * headroom_percent / 100, tonumber(most_headroom))
  if most > 0 and used + #piece + headroom > most then return 0 end
end

redis.call('SADD', index, name)
redis.call('SET', key, piece)
return 1
