// Command frameworks uses go-redis's transactions and rueidis's client-side cache, checking each
// reply, until standard input closes.
package main

import (
	"context"
	"fmt"
	"io"
	"log"
	"os"
	"sync/atomic"
	"time"

	"github.com/bradfitz/gomemcache/memcache"
	"github.com/redis/go-redis/v9"
	"github.com/redis/rueidis"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Panic(err)
	}
	return value
}

func main() {
	ctx := context.Background()
	plain := redis.NewClient(must(redis.ParseURL(os.Getenv("REDIS_URL"))))
	caching := must(rueidis.NewClient(must(rueidis.ParseURL(os.Getenv("REDIS_URL")))))
	open := memcache.New(os.Getenv("OPEN_MEMCACHED_ADDRESS"))
	open.Timeout = 10 * time.Second
	var closed atomic.Bool
	go func() {
		_, _ = io.Copy(io.Discard, os.Stdin)
		closed.Store(true)
	}()
	fmt.Println("started")
	var rounds, localHits int64
	for !closed.Load() {
		rounds++
		name := fmt.Sprint("go:", rounds%50)
		must(plain.TxPipelined(ctx, func(transaction redis.Pipeliner) error {
			transaction.Set(ctx, name, rounds, 0)
			return transaction.Incr(ctx, "go:rounds").Err()
		}))
		// The copy from 50 rounds ago would last for an hour, if nothing invalidated it.
		read := func() rueidis.RedisResult {
			return caching.DoCache(ctx, caching.B().Get().Key(name).Cache(), time.Hour)
		}
		for deadline := time.Now().Add(20 * time.Second); must(read().AsInt64()) != rounds; {
			if time.Now().After(deadline) {
				log.Panicf("rueidis keeps an old value of %s", name)
			}
			time.Sleep(time.Millisecond)
		}
		if read().IsCacheHit() {
			localHits++
		}
		must(0, open.Set(&memcache.Item{Key: name, Value: []byte(name)}))
		if got := string(must(open.Get(name)).Value); got != name {
			log.Panicf("gomemcache got %q for %s", got, name)
		}
		time.Sleep(2 * time.Millisecond)
	}
	if rounds < 100 || localHits < rounds/2 {
		log.Panicf("%d local hits in %d rounds", localHits, rounds)
	}
	fmt.Printf("Go frameworks: %d rounds\n", rounds)
}
