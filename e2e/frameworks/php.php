<?php

// Laravel's cache, lock, tags and rate limiter; Symfony's adapters; and the sessions of phpredis
// and php-memcached.

use Illuminate\Cache\{RateLimiter, RedisStore, Repository};
use Illuminate\Redis\RedisManager;
use Symfony\Component\Cache\Adapter\{MemcachedAdapter, RedisAdapter, RedisTagAwareAdapter};

require 'Illuminate/autoload.php';
require 'Symfony/Component/Cache/autoload.php';

$check = fn ($what, $holds) => $holds or throw new Exception("$what is wrong");
$url = getenv('REDIS_URL');
$password = getenv('PASSWORD');
$memcached = getenv('MEMCACHED_ADDRESS');

$redis = new RedisManager(null, 'phpredis', ['default' => ['url' => $url]]);
$laravel = new Repository(new RedisStore($redis, 'laravel'));
$limiter = new RateLimiter($laravel);
$tagged = new RedisTagAwareAdapter(RedisAdapter::createConnection($url), 'symfony');
$binary = new MemcachedAdapter(MemcachedAdapter::createConnection("memcached://default:$password@$memcached"));

$sessions = [
    'redis' => 'tcp://' . getenv('RESP_ADDRESS') . "?auth=$password&database=1",
    'memcached' => $memcached,
];
ini_set('redis.session.locking_enabled', '1');
ini_set('memcached.sess_sasl_username', 'default');
ini_set('memcached.sess_sasl_password', $password);

// PHP starts no session once it has printed anything itself.
fwrite(STDOUT, "started\n");
stream_set_blocking(STDIN, false);
for ($rounds = 0; fread(STDIN, 1) === '' && !feof(STDIN); $rounds++) {
    $laravel->putMany(['a' => $rounds, 'b' => 'text'], 60);
    $check('a read', $laravel->many(['a', 'b']) == ['a' => $rounds, 'b' => 'text']);
    $check('a lock', $laravel->lock('job', 60)->get(fn () => !$laravel->lock('job', 60)->get()));
    $laravel->tags(['people'])->put('name', 'Ada', 60);
    $check('a tagged read', $laravel->tags(['people'])->get('name') === 'Ada');
    $laravel->tags(['people'])->flush();
    $check('a flush of a tag', $laravel->tags(['people'])->get('name') === null);
    $attempts = array_map(fn () => $limiter->attempt("user$rounds", 2, fn () => true), [1, 2, 3]);
    $check('the limiter', $attempts === [true, true, false]);

    $check('a save', $tagged->save($tagged->getItem('page')->set($rounds)->tag('pages')));
    $check('a tagged item', $tagged->getItem('page')->get() === $rounds);
    $check('an invalidation', $tagged->invalidateTags(['pages']) && !$tagged->hasItem('page'));
    $binary->save($binary->getItem('page')->set($rounds));
    $check('a binary read', $binary->getItem('page')->get() === $rounds);

    foreach ($sessions as $handler => $path) {
        ini_set('session.save_handler', $handler);
        session_save_path($path);
        session_id('visitor');
        $check("a $handler session", session_start() && ($_SESSION['visits'] ?? 0) === $rounds);
        $_SESSION['visits'] = $rounds + 1;
        session_write_close();
    }
    usleep(10000);
}
$check('the number of rounds', $rounds > 10);
echo "PHP: $rounds rounds\n";
