# frozen_string_literal: true

# Dalli under Rails's cache store, which speaks memcached's binary protocol.
require 'active_support'
require 'active_support/cache/mem_cache_store'

cache = ActiveSupport::Cache::MemCacheStore.new(
  ENV.fetch('MEMCACHED_ADDRESS'), username: 'default', password: ENV.fetch('PASSWORD')
)
closed = Thread.new { $stdin.read }
puts 'started'
$stdout.flush
rounds = 0
while closed.alive?
  rounds += 1
  values = (1..20).to_h { |n| ["ruby:#{n}", [rounds, n]] }
  cache.write_multi(values)
  raise 'a read differs' unless cache.read_multi(*values.keys) == values
  raise 'a fetch differs' unless cache.fetch('ruby:1') { raise 'it was computed' } == [rounds, 1]

  cache.write('ruby:count', rounds, raw: true)
  raise 'a count differs' unless cache.increment('ruby:count') == rounds + 1

  sleep 0.01
end
raise 'too few rounds' unless rounds > 10

puts "Ruby: #{rounds} rounds"
