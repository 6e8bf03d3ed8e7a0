// A service that keeps its slow results in Tidecache, with an ordinary Redis client.
package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/redis/go-redis/v9"
)

func shoreline(ctx context.Context, cache *redis.Client, place string) (string, error) {
	key := "shoreline:" + place
	if value, err := cache.Get(ctx, key).Result(); !errors.Is(err, redis.Nil) {
		return value, err
	}
	time.Sleep(time.Second) // the slow part
	value := "the shoreline of " + place
	return value, cache.Set(ctx, key, value, time.Minute).Err()
}

func main() {
	cache := redis.NewClient(&redis.Options{
		Addr:     cmp.Or(os.Getenv("TIDECACHE_RESP_ADDRESS"), "127.0.0.1:6379"),
		Password: os.Getenv("TIDECACHE_PASSWORD"),
	})
	for range 2 {
		started := time.Now()
		value, err := shoreline(context.Background(), cache, "Ontario")
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(value, "in", time.Since(started))
	}
}
