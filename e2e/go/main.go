// Command clients uses one client library with its default settings, checking each reply, until
// standard input closes.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"reflect"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/bradfitz/gomemcache/memcache"
	"github.com/redis/go-redis/v9"
)

const lasting = 200

var kind = os.Args[1]

// expect returns a check of a call's two results.
func expect[T any](want T) func(T, error) {
	return func(got T, err error) {
		if err != nil || !reflect.DeepEqual(got, want) {
			log.Panicf("Go %s: got %v and error %v, want %v", kind, got, err, want)
		}
	}
}

func expectError(got, want error) {
	expect(true)(errors.Is(got, want), nil)
}

func key(format string, n int) string {
	return "go-" + kind + fmt.Sprintf(format, n)
}

func redisRounds(cache redis.UniversalClient) func(int) {
	ctx := context.Background()
	for n := range lasting {
		expect("OK")(cache.Set(ctx, key(":lasting:%d", n), n, 0).Result())
	}
	return func(n int) {
		name, value := key(":%d", n%50), strconv.Itoa(n)
		expect("OK")(cache.Set(ctx, name, value, time.Minute).Result())
		expect(false)(cache.SetNX(ctx, name, "other", time.Minute).Result())
		expect(value)(cache.GetEx(ctx, name, 0).Result())
		expect(time.Duration(-1))(cache.TTL(ctx, name).Result())
		expect(int64(1))(cache.Del(ctx, name).Result())
		expectError(cache.Get(ctx, name).Err(), redis.Nil)

		transaction := cache.TxPipeline()
		up, down := transaction.Incr(ctx, key("{%d}up", 0)), transaction.Decr(ctx, key("{%d}down", 0))
		pipeline := cache.Pipeline()
		var reads []*redis.StringCmd
		for n := range lasting {
			reads = append(reads, pipeline.Get(ctx, key(":lasting:%d", n)))
		}
		for _, batch := range []redis.Pipeliner{transaction, pipeline} {
			_, err := batch.Exec(ctx)
			expect(0)(0, err)
		}
		expect(int64(n + 1))(up.Result())
		expect(int64(-n - 1))(down.Result())
		for n, read := range reads {
			expect(n)(read.Int())
		}
	}
}

func memcacheRounds(cache *memcache.Client) func(int) {
	var names []string
	for n := range lasting {
		names = append(names, key(":lasting:%d", n))
		expectError(cache.Set(&memcache.Item{Key: names[n], Flags: uint32(n)}), nil)
	}
	return func(n int) {
		name := key(":%d", n%50)
		expectError(cache.Set(&memcache.Item{Key: name, Value: []byte("1"), Expiration: 60}), nil)
		expectError(cache.Add(&memcache.Item{Key: name}), memcache.ErrNotStored)
		item, err := cache.Get(name)
		expectError(err, nil)
		expectError(cache.CompareAndSwap(item), nil)
		expectError(cache.CompareAndSwap(item), memcache.ErrCASConflict)
		expect(uint64(n + 1))(cache.Increment(name, uint64(n)))
		expectError(cache.Delete(name), nil)
		expectError(cache.Touch(name, 5), memcache.ErrCacheMiss)
		items, err := cache.GetMulti(names)
		expect(lasting)(len(items), err)
		expect(uint32(7))(items[names[7]].Flags, nil)
	}
}

func main() {
	var play func(int)
	switch address := os.Getenv("RESP_ADDRESS"); kind {
	case "redis":
		play = redisRounds(redis.NewClient(&redis.Options{Addr: address}))
	case "cluster":
		play = redisRounds(redis.NewClusterClient(&redis.ClusterOptions{Addrs: []string{address}}))
	default:
		play = memcacheRounds(memcache.New(os.Getenv("MEMCACHED_ADDRESS")))
	}
	var closed atomic.Bool
	go func() {
		_, _ = io.Copy(io.Discard, os.Stdin)
		closed.Store(true)
	}()
	fmt.Println("started")
	rounds := 0
	for ; !closed.Load(); rounds++ {
		play(rounds)
	}
	expect(true)(rounds > 10, nil)
	fmt.Printf("Go %s: %d rounds\n", kind, rounds)
}
