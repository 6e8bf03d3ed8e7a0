// Command linearizable checks a history of registers, as JSON on standard input, with Porcupine.
package main

import (
	"encoding/json"
	"fmt"
	"log"
	"maps"
	"os"
	"slices"
	"time"

	"github.com/anishathalye/porcupine"
)

// An empty value is an absent key.
type operation struct {
	Key, Value   string
	IsWrite      bool
	Began, Ended int64
}

func byKey(history []porcupine.Operation) [][]porcupine.Operation {
	parts := map[string][]porcupine.Operation{}
	for _, one := range history {
		key := one.Input.(operation).Key
		parts[key] = append(parts[key], one)
	}
	return slices.Collect(maps.Values(parts))
}

func step(state, input, _ any) (bool, any) {
	one := input.(operation)
	return one.IsWrite || one.Value == state, one.Value
}

func main() {
	var operations []operation
	if err := json.NewDecoder(os.Stdin).Decode(&operations); err != nil {
		log.Fatal(err)
	}
	var history []porcupine.Operation
	for _, one := range operations {
		history = append(history, porcupine.Operation{Input: one, Call: one.Began, Return: one.Ended})
	}
	model := porcupine.Model{Partition: byKey, Init: func() any { return "" }, Step: step}
	fmt.Println(porcupine.CheckOperationsTimeout(model, history, time.Minute))
}
